// Reads {texts, rows} as JSON, and prints what the tokenizer makes of them with the given byte_maps.json.
import { readFileSync } from "node:fs";
import { MyT5Tokenizer } from "../../myt5_hf/publishing/web/tokenizer.mjs";

const { texts, rows, cut, parsed } = JSON.parse(readFileSync(0, "utf8"));
const maps = readFileSync(process.argv[2], "utf8");
const tokenizer = new MyT5Tokenizer(parsed ? JSON.parse(maps) : maps);

function orError(call) {
  try {
    return call();
  } catch (error) {
    return { error: error.message };
  }
}

const results = {
  ids: texts.map((text) => orError(() => tokenizer.encode(text))),
  decoded: rows.map((row) => orError(() => tokenizer.decode(row))),
  replaced: rows.map((row) => orError(() => tokenizer.decode(BigInt64Array.from(row, BigInt), { errors: "replace" }))),
  strict: orError(() => tokenizer.decode([], { errors: "strict" })),
  pieces: cut.map((text) => tokenizer.pieces(text)),
};
console.log(JSON.stringify(results));
