/**
 * The MYTE tokenizer of MyT5, for browsers and Node. It gives the same ids and text as myt5-hf does in Python.
 *
 *     const tokenizer = new MyT5Tokenizer(await (await fetch("byte_maps.json")).text());
 *     tokenizer.decode(tokenizer.encode("Dzień dobry"));
 *
 * Encoding rewrites a text's UTF-8 twice: it decomposes letters, and then merges morphemes into codes.
 * Decoding undoes both. With ByT5's empty maps, nothing is rewritten.
 *
 * Part of myt5-hf, under the Apache License 2.0.
 */

/** @typedef {Record<string, string>} RuleMap Keys and values are bytes in hex, such as "61 41". */
/** @typedef {{decompose_map: RuleMap, merge_map: RuleMap, unused_merge_map?: RuleMap}} ByteMaps */

export const EOS_ID = 1;
const BYTE_OFFSET = 3;
const VOCABULARY_SIZE = 384;
const IGNORED_LABEL = -100;
const LONGEST_CODE = 4;
const LONGEST_RULE = 4096;
const NEVER_IN_UTF8 = 0xff;
const PARSED_AT_ONCE = 32_000;

export class MyT5Tokenizer {
  #decompose;
  #merge;
  #codes;
  #decomposeMap;
  /** @type {{expand: Rewriter, compose: Rewriter} | undefined} They are built when they are first needed. */
  #decoders;

  /** @param {ByteMaps | string} byteMaps The parsed byte_maps.json, or its text, which takes less time and memory. */
  constructor(byteMaps) {
    const maps = typeof byteMaps === "string" ? parseLazily(byteMaps) : byteMaps;
    if (!maps?.decompose_map || !maps.merge_map) {
      throw new TypeError("expected the content of byte_maps.json, with decompose_map and merge_map");
    }
    const mergeRules = new Rules(maps.merge_map);
    this.#decompose = new Rewriter(new Rules(maps.decompose_map));
    this.#merge = new Rewriter(mergeRules);
    this.#codes = maps.unused_merge_map ? new Rules(maps.unused_merge_map) : mergeRules;
    this.#decomposeMap = maps.decompose_map;
    /** Whether it writes every word letter by letter. It still reads any codes that the file has. */
    this.spelled = Boolean(maps.unused_merge_map);
  }

  /**
   * A text's ids, with the eos. The names of special tokens, such as "</s>", are text like any other.
   * @param {string} text
   * @returns {number[]}
   */
  encode(text) {
    const bytes = this.#merge.rewrite(this.#decompose.rewrite(toUtf8(text)));
    const ids = new Array(bytes.length + 1);
    for (let i = 0; i < bytes.length; i++) ids[i] = bytes[i] + BYTE_OFFSET;
    ids[bytes.length] = EOS_ID;
    return ids;
  }

  /**
   * The text of some ids, without special tokens.
   * @param {Iterable<number | bigint>} ids
   * @param {{errors?: "ignore" | "replace"}} options Whether broken codes and UTF-8 are left out, or become U+FFFD.
   * @returns {string}
   */
  decode(ids, { errors = "ignore" } = {}) {
    if (!["ignore", "replace"].includes(errors)) {
      throw new RangeError(`errors must be "ignore" or "replace", not ${JSON.stringify(errors)}`);
    }
    const bytes = new Bytes();
    for (const id of Array.from(ids, Number)) {
      if (id !== IGNORED_LABEL && !(Number.isInteger(id) && id >= 0 && id < VOCABULARY_SIZE)) {
        throw new RangeError(`cannot decode the id ${id}: ids run from 0 to ${VOCABULARY_SIZE - 1}`);
      }
      if (id >= BYTE_OFFSET && id < BYTE_OFFSET + 256) bytes.push(id - BYTE_OFFSET);
    }
    this.#decoders ??= { expand: new Rewriter(this.#codes, { reverse: true }), compose: composer(this.#decomposeMap) };
    const { expand, compose } = this.#decoders;
    const utf8 = compose.rewrite(expand.rewrite(bytes.view()));
    return errors === "replace" ? decoder.decode(utf8) : fromUtf8(utf8);
  }

  /**
   * How MYTE cuts a text. Codes that share a letter are one piece, so that each piece can be shown.
   * @param {string} text
   * @returns {{text: string, tokens: number, coded: boolean}[]}
   */
  pieces(text) {
    const textEnds = new Map(); // by where a letter ends in the decomposed bytes
    let size = 0;
    for (const { segment, index } of new Intl.Segmenter().segment(text)) {
      size += this.#decompose.rewrite(toUtf8(segment)).length;
      textEnds.set(size, index + segment.length);
    }
    const pieces = [];
    const decomposed = this.#decompose.rewrite(toUtf8(text));
    let [start, tokens, coded] = [0, 0, false];
    for (let at = 0; at < decomposed.length; ) {
      const { taken, written, matched } = this.#merge.step(decomposed, at);
      at += taken;
      tokens += written;
      coded ||= matched;
      if (textEnds.has(at)) {
        pieces.push({ text: text.slice(start, textEnds.get(at)), tokens, coded });
        [start, tokens, coded] = [textEnds.get(at), 0, false];
      }
    }
    return pieces;
  }
}

/**
 * Parses byte_maps.json, but leaves its large maps as text. As objects they would take 150 MB.
 * @param {string} text
 */
function parseLazily(text) {
  /** @type {Record<string, string>} */
  const large = {};
  const rest = text.replace(/"((?:unused_)?merge_map)"\s*:\s*\{([^}]*)\}/g, (_, name, rules) => {
    large[name] = `${rules} `; // even an empty map must count as given
    return `"${name}": {}`;
  });
  return { ...JSON.parse(rest), ...large };
}

/** A list of bytes that grows. */
class Bytes {
  length = 0;

  constructor(capacity = 64) {
    this.data = new Uint8Array(capacity);
  }

  /** @param {number} byte */
  push(byte) {
    if (this.length === this.data.length) {
      const larger = new Uint8Array(2 * this.length + 1);
      larger.set(this.data);
      this.data = larger;
    }
    this.data[this.length++] = byte;
  }

  /** @param {string} hex */
  pushHex(hex) {
    for (let i = 0; i < hex.length; i += 3) this.push(16 * hexDigit(hex, i) + hexDigit(hex, i + 1));
    return this;
  }

  view() {
    return this.data.subarray(0, this.length);
  }
}

/**
 * A map's rules end to end, as an object for each would take too much memory.
 * Side 2n is the left side of rule n, which is its key, and side 2n + 1 is the right one.
 */
class Rules {
  /** @param {RuleMap | string} map The map, or the JSON between its braces. */
  constructor(map) {
    const keys = typeof map === "string" ? [] : Object.keys(map);
    // Room that is never written to takes no memory.
    const mostSides = typeof map === "string" ? Math.ceil(map.length / '"00"'.length) : 2 * keys.length;
    const bytes = new Bytes(8 * mostSides);
    /** Where each side starts in `bytes`, and so where the one before it ends. */
    this.starts = new Uint32Array(mostSides + 1);
    let sides = 0;
    const add = (/** @type {string} */ hex) => {
      this.starts[++sides] = bytes.pushHex(hex).length;
    };

    if (typeof map === "string") {
      for (let start = 0, end = 0; start < map.length; start = end + 1) {
        end = map.indexOf(",", start + PARSED_AT_ONCE);
        if (end < 0) end = map.length;
        JSON.parse(`[${map.slice(start, end).replaceAll(":", ",")}]`).forEach(add);
      }
    } else {
      for (const key of keys) {
        add(key);
        add(map[key]);
      }
    }
    this.bytes = bytes.data;
    this.count = sides / 2;
  }
}

const BEGINS_A_RULE = 1;
const IS_A_RULE = 2;
const NO_SIDE = -1;
const FIRST_HASH = 0x811c9dc5 | 0;

/** Scans left to right, replaces the longest matching rule, and copies a byte that starts none. */
class Rewriter {
  /**
   * A byte of `invalid` that starts no rule becomes broken UTF-8, with the continuation bytes after it.
   * @param {Rules} rules
   * @param {{reverse?: boolean, invalid?: number[]}} options
   */
  constructor(rules, { reverse = false, invalid = [] } = {}) {
    const { bytes, starts, count } = rules;
    this.bytes = bytes;
    this.starts = starts;
    this.invalid = Uint8Array.from({ length: 256 }, (_, byte) => Number(invalid.includes(byte)));
    /** A hash table of the sides to look for. */
    this.sides = new Int32Array(powerOfTwo(1.5 * count)).fill(NO_SIDE);
    /** By their hash, what some bytes may be. Bytes with the same hash share an entry, so only a "no" is sure. */
    this.hints = new Uint8Array(powerOfTwo(6 * count));
    this.output = new Bytes();
    this.isFirstByte = new Uint8Array(256);
    /** While a match is looked for: the hash of the input's next bytes, by their number. */
    this.hashes = new Int32Array(LONGEST_RULE + 1).fill(FIRST_HASH);

    for (let side = Number(reverse); side < 2 * count; side += 2) {
      this.isFirstByte[bytes[starts[side]]] = 1;
      let hash = FIRST_HASH;
      for (let i = starts[side]; i < starts[side + 1]; i++) {
        hash = nextHash(hash, bytes[i]);
        if (i + 1 === starts[side + 1]) this.hints[hash & (this.hints.length - 1)] |= IS_A_RULE;
        else if (!isContinuation(bytes[i + 1])) this.hints[hash & (this.hints.length - 1)] |= BEGINS_A_RULE;
      }
      while (this.sides[hash & (this.sides.length - 1)] !== NO_SIDE) hash++;
      this.sides[hash & (this.sides.length - 1)] = side;
    }
  }

  /**
   * The result is valid only until the next call, which writes to the same memory.
   * @param {Uint8Array} input
   */
  rewrite(input) {
    const { bytes, starts, output } = this;
    output.length = 0;
    for (let at = 0; at < input.length; ) {
      const side = this.isFirstByte[input[at]] ? this.longestMatch(input, at) : NO_SIDE;
      if (side !== NO_SIDE) {
        const other = side ^ 1;
        for (let i = starts[other]; i < starts[other + 1]; i++) output.push(bytes[i]);
        at += this.sizeOf(side);
      } else if (this.invalid[input[at]]) {
        output.push(NEVER_IN_UTF8);
        const limit = Math.min(at + LONGEST_CODE, input.length);
        at++;
        while (at < limit && isContinuation(input[at])) at++;
      } else {
        output.push(input[at++]);
      }
    }
    return output.view();
  }

  /**
   * How many bytes the step at a place takes and writes, and whether it applies a rule.
   * @param {Uint8Array} input
   * @param {number} at
   */
  step(input, at) {
    const side = this.longestMatch(input, at);
    if (side === NO_SIDE) return { taken: 1, written: 1, matched: false };
    return { taken: this.sizeOf(side), written: this.sizeOf(side ^ 1), matched: true };
  }

  /** @param {number} side */
  sizeOf(side) {
    return this.starts[side + 1] - this.starts[side];
  }

  /**
   * @param {Uint8Array} input
   * @param {number} start
   */
  longestMatch(input, start) {
    const { hints, hashes } = this;
    const most = Math.min(input.length - start, LONGEST_RULE);
    let size = 0;
    while (size < most) {
      hashes[size + 1] = nextHash(hashes[size], input[start + size]);
      size++;
      // Each look into the hints waits for memory, so there is none within a character.
      if (size < most && isContinuation(input[start + size])) continue;
      if (!(hints[hashes[size] & (hints.length - 1)] & BEGINS_A_RULE)) break;
    }
    for (; size > 0; size--) {
      if (!(hints[hashes[size] & (hints.length - 1)] & IS_A_RULE)) continue;
      const side = this.find(input, start, size, hashes[size]);
      if (side !== NO_SIDE) return side;
    }
    return NO_SIDE;
  }

  /**
   * The side that is exactly these bytes of the input.
   * @param {Uint8Array} input
   * @param {number} start
   * @param {number} size
   * @param {number} hash
   */
  find(input, start, size, hash) {
    for (let slot = hash; ; slot++) {
      const side = this.sides[slot & (this.sides.length - 1)];
      if (side === NO_SIDE) return NO_SIDE;
      if (this.sizeOf(side) !== size) continue;
      let equal = 0;
      while (equal < size && this.bytes[this.starts[side] + equal] === input[start + equal]) equal++;
      if (equal === size) return side;
    }
  }
}

/**
 * The rewriter that undoes a decompose map. An ASCII capital that the map frees is no letter in its input.
 * @param {RuleMap} decomposeMap
 */
function composer(decomposeMap) {
  /** @type {Map<string, string[]>} */
  const keysOfValue = new Map();
  const freed = [];
  for (const [key, value] of Object.entries(decomposeMap)) {
    if (!isCompatibilityRule(key, value)) keysOfValue.set(value, [...(keysOfValue.get(value) ?? []), key]);
    if (key.length === 2 && /[A-Z]/.test(textOf(key)) && key !== value) freed.push(Number.parseInt(key, 16));
  }
  const rules = [...keysOfValue].map(([value, keys]) => [value, composedForm(value, keys)]);
  const changing = Object.fromEntries(rules.filter(([value, composed]) => value !== composed));
  return new Rewriter(new Rules(changing), { invalid: freed });
}

/**
 * Whether only NFKD makes this rule, as from "ﬃ" to "ffi". Its value is ordinary text, so it is not undone.
 * @param {string} key
 * @param {string} value
 */
function isCompatibilityRule(key, value) {
  const text = textOf(key);
  if (text.normalize("NFKC") === text) return false;
  const compatible = text.normalize("NFKD").toLowerCase();
  const withoutCapitalMarkers = textOf(value).replaceAll("A", "").toLowerCase();
  return withoutCapitalMarkers === compatible && compatible !== text.normalize("NFD").toLowerCase();
}

/**
 * Of the keys that share a value, the one in NFC, so that NFC text comes back exactly.
 * @param {string} value
 * @param {string[]} keys
 */
function composedForm(value, keys) {
  const sorted = [...keys].sort();
  const inNfc = sorted.find((key) => textOf(key).normalize() === textOf(key));
  if (inNfc) return inNfc;
  const composed = textOf(value).normalize();
  if (composed !== textOf(keys[0]).normalize()) return sorted[0];
  return Array.from(toUtf8(composed), (byte) => byte.toString(16).padStart(2, "0")).join(" ");
}

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** @param {string} text */
function toUtf8(text) {
  if (typeof text !== "string") throw new TypeError(`expected a string, not ${typeof text}`);
  if (/\p{Surrogate}/u.test(text)) throw new RangeError("the text has a lone surrogate, which UTF-8 cannot encode");
  return encoder.encode(text);
}

/**
 * Leaves out what is not UTF-8. The decoder marks that with U+FFFD, so the text is first cut at any real U+FFFD.
 * @param {Uint8Array} bytes
 */
function fromUtf8(bytes) {
  const parts = [];
  let start = 0;
  for (let i = 0; i < bytes.length; i++) {
    if (bytes[i] === 0xef && bytes[i + 1] === 0xbf && bytes[i + 2] === 0xbd) {
      parts.push(bytes.subarray(start, i));
      start = i + 3;
    }
  }
  parts.push(bytes.subarray(start));
  return parts.map((part) => decoder.decode(part).replaceAll("\ufffd", "")).join("\ufffd");
}

/** @param {string} hex */
function textOf(hex) {
  return decoder.decode(new Bytes(hex.length).pushHex(hex).view());
}

/**
 * @param {string} hex
 * @param {number} index
 */
function hexDigit(hex, index) {
  const code = hex.charCodeAt(index);
  return code <= 0x39 ? code - 0x30 : code - 0x61 + 10;
}

/**
 * FNV-1a, with the high bits mixed into the low ones, which index the tables.
 * @param {number} hash
 * @param {number} byte
 */
function nextHash(hash, byte) {
  const product = Math.imul(hash ^ byte, 0x01000193);
  return product ^ (product >>> 15);
}

/** @param {number} byte */
function isContinuation(byte) {
  return (byte & 0xc0) === 0x80;
}

/** @param {number} least */
function powerOfTwo(least) {
  return 2 ** Math.ceil(Math.log2(least + 1));
}
