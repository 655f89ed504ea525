// Loads the export and runs it in ONNX Runtime, for page.js. Part of myt5-hf, under the Apache License 2.0.

const GRAPHS = ["onnx/encoder_model.onnx", "onnx/decoder_model_merged.onnx"];
const RUNTIME_BYTES = 15e6; // about; for the progress bar, if the runtime comes from another host
const REPORT_MILLISECONDS = 50;
const MOST_SHOWN_CHARACTERS = 2000;

let settings, ort, tokenizer, eosId, encoder, decoder;
let latest = 0;

// Loading

async function download(name, onBytes = () => {}) {
  const isRemote = name.startsWith("https:");
  const advice = isRemote ? "To do without that host, export with --runtime." : "Export the model again.";
  try {
    // The files change with each export, and must not be mixed with an earlier one's.
    const response = await fetch(name, { cache: isRemote ? "default" : "no-cache" });
    if (!response.ok) throw new Error(`status ${response.status}`);
    if (response.headers.get("Content-Type")?.includes("text/html")) throw new Error("the server sent a web page");
    const counter = new TransformStream({
      transform(chunk, controller) {
        onBytes(chunk.length);
        controller.enqueue(chunk);
      },
    });
    return await new Response(response.body.pipeThrough(counter)).arrayBuffer();
  } catch (error) {
    throw new Error(`The file ${name} is missing or cannot be loaded (${error.message}). ${advice}`);
  }
}

/** Downloads a file and reads it, and names it in any error. */
async function open(name, read, onBytes) {
  const bytes = await download(name, onBytes);
  try {
    return await read(bytes);
  } catch (error) {
    throw new Error(`The file ${name} is damaged, or too large for this browser (${error.message ?? error}).`);
  }
}

const asText = (bytes) => new TextDecoder().decode(bytes);
// Some servers do not know .mjs as JavaScript, and the browser would refuse to import it from them.
const asModule = (bytes) => import(URL.createObjectURL(new Blob([bytes], { type: "text/javascript" })));

async function load() {
  settings = await open("page.json", (bytes) => JSON.parse(asText(bytes)));
  postMessage({ kind: "settings", prefixes: settings.prefixes, placeholder: placeholder(), notes: lastingNotes() });

  const [runtimeScript, runtimeBinary] = settings.runtime;
  let total = Object.values(settings.sizes).reduce((sum, size) => sum + size);
  if (!(runtimeBinary in settings.sizes)) total += RUNTIME_BYTES;
  let loaded = 0;
  const count = (bytes) => {
    loaded += bytes;
    postMessage({ kind: "progress", loaded, total });
  };

  const { MyT5Tokenizer, EOS_ID } = await open("tokenizer.mjs", asModule);
  eosId = EOS_ID;
  tokenizer = await open("byte_maps.json", (bytes) => new MyT5Tokenizer(asText(bytes)), count);
  ort = await open(runtimeScript, asModule, count);
  ort.env.wasm.numThreads = 1; // more need headers that a static server does not send
  ort.env.wasm.wasmBinary = await download(runtimeBinary, count);
  const asSession = (bytes) => ort.InferenceSession.create(bytes);
  encoder = await open(GRAPHS[0], asSession, count);
  decoder = await open(GRAPHS[1], asSession, count);
  postMessage({ kind: "ready" });
}

function placeholder() {
  const form = settings.input_form ?? "";
  return form.slice(ownPrefix(form)?.length);
}

function lastingNotes() {
  const notes = [];
  if (settings.restores.length) {
    const kinds = settings.restores.join(" and ");
    notes.push(`This model learned to restore ${kinds}. The page does not restrict it to that, so it may change more.`);
  }
  if (settings.needs_unknown_prefix)
    notes.push("This model needs a prefix in each input, such as “translate to de: ”.");
  if (settings.unused_settings.length) {
    notes.push(`The page takes the likeliest token, and does not use ${settings.unused_settings.join(", ")}.`);
  }
  return notes;
}

// Generating

/** Yields the ids of an output by greedy search, up to its eos. */
async function* generate(ids) {
  const integers = (values) => new ort.Tensor("int64", BigInt64Array.from(values, BigInt), [1, values.length]);
  const mask = integers(ids.map(() => 1));
  const encoded = await encoder.run({ input_ids: integers(ids), attention_mask: mask });
  const inputs = { encoder_hidden_states: encoded.last_hidden_state, encoder_attention_mask: mask };
  const cache = decoder.inputMetadata.filter(({ name }) => name.startsWith("past_key_values"));
  for (const { name, shape } of cache) inputs[name] = new ort.Tensor("float32", [], [1, shape[1], 0, shape[3]]);

  for (let step = 0, token = settings.start_id; ; step++) {
    inputs.input_ids = integers([token]);
    inputs.use_cache_branch = new ort.Tensor("bool", [step > 0]);
    const outputs = await decoder.run(inputs);
    for (const { name } of cache) inputs[name] = outputs[name.replace("past_key_values", "present")];
    token = outputs.logits.data.indexOf(Math.max(...outputs.logits.data));
    if (token === eosId) return;
    yield token;
  }
}

const ownPrefix = (text) => Object.values(settings.prefixes).find((prefix) => prefix && text.startsWith(prefix));
const normalised = (text) => (settings.normalise ? text.normalize(settings.normalise.toUpperCase()) : text);
const encode = (text) => tokenizer.encode(normalised(text));
const decode = (ids) => (settings.normalise ? tokenizer.decode(ids).normalize("NFC") : tokenizer.decode(ids));

/** Cuts a text into pieces that fit: at the browser's sentences, or else at its words or letters. */
function* cut(text, prefix, units = ["sentence", "word", "grapheme"]) {
  const fits = (piece) => encode(prefix + piece.trim()).length <= settings.piece_tokens;
  if (!settings.piece_tokens || !units.length || fits(text)) return yield text;
  let piece = "";
  for (const { segment } of new Intl.Segmenter(undefined, { granularity: units[0] }).segment(text)) {
    if (piece && !fits(piece + segment)) {
      yield* cut(piece, prefix, units.slice(1));
      piece = "";
    }
    piece += segment;
  }
  yield* cut(piece, prefix, units.slice(1));
}

/** Yields the text's parts: an `input` for the model, or what is `kept` as it is, such as a line end. */
function* partsOf(text, chosenPrefix) {
  for (const line of text.split(/(\n)/)) {
    const own = ownPrefix(line);
    const prefix = own ?? chosenPrefix;
    for (const piece of cut(line.slice(own?.length), prefix)) {
      if (!piece.trim()) yield { kept: piece };
      else if (!settings.piece_tokens) yield { input: prefix + piece };
      else {
        yield { kept: piece.slice(0, piece.length - piece.trimStart().length) };
        yield { input: prefix + piece.trim() };
        yield { kept: piece.slice(piece.trimEnd().length) };
      }
    }
  }
}

function checkLength(ids, notes) {
  if (ids.length > settings.input_limit) {
    throw new Error(`A line has ${ids.length} tokens, and the limit is ${settings.input_limit}. Make it shorter.`);
  }
  if (settings.trained_tokens && ids.length > Math.max(settings.trained_tokens, 64)) {
    notes.add(`A line is longer than the ${settings.trained_tokens} tokens of training, so its output may be poor.`);
  }
}

function describeCutting(text) {
  const shown = text.slice(0, MOST_SHOWN_CHARACTERS).replace(/\p{Surrogate}$/u, "");
  const sentences = [`${encode(text).length - 1} bytes for the model, and ${new Blob([text]).size} in UTF-8.`];
  sentences.push("Each piece has its length below it.");
  const pieces = tokenizer.pieces(normalised(shown));
  if (pieces.some(({ coded }) => coded)) sentences.push("The coloured ones have MYTE codes.");
  if (tokenizer.spelled) sentences.push("This model reads letters, without MYTE's codes.");
  if (shown.length < text.length) sentences.push("Only the beginning is shown.");
  return { pieces, summary: text ? sentences.join(" ") : "" };
}

async function answer({ number, text, prefix }) {
  const post = (kind, content) => postMessage({ kind, number, ...content });
  const started = performance.now();
  const notes = new Set();
  let reported = started;
  let output = "";
  post("pieces", describeCutting(text));

  for (const { input, kept } of partsOf(text, prefix)) {
    if (input === undefined) {
      output += kept;
      continue;
    }
    const ids = encode(input);
    checkLength(ids, notes);
    const written = [];
    for await (const token of generate(ids)) {
      if (written.length === settings.max_new_tokens) {
        notes.add(`An output was cut at the limit of ${settings.max_new_tokens} tokens.`);
        break;
      }
      written.push(token);
      if (performance.now() - reported < REPORT_MILLISECONDS) continue;
      post("output", { text: output + decode(written) });
      await new Promise((resolve) => setTimeout(resolve)); // lets a newer request in
      if (number !== latest) return;
      reported = performance.now();
    }
    output += decode(written);
    if (tokenizer.decode(written) !== tokenizer.decode(written, { errors: "replace" })) {
      notes.add("The model wrote bytes that are no text, and they were left out.");
    }
  }
  post("output", { text: output });
  post("done", { notes: [...notes], seconds: (performance.now() - started) / 1000 });
}

// One request runs at a time, and only while it is the latest. One without a text just stops the others.
let queue = load().catch((error) => postMessage({ kind: "error", message: error.message }));
self.onmessage = ({ data }) => {
  latest = data.number;
  queue = queue
    .then(() => data.number === latest && data.text !== undefined && answer(data))
    .catch((error) => postMessage({ kind: "error", number: data.number, message: error.message ?? String(error) }));
};
