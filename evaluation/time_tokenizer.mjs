// node time_tokenizer.mjs byte_maps.json texts.json prints the figures for onnx_exports.py.
import { readFileSync } from "node:fs";
import { MyT5Tokenizer } from "../myt5_hf/publishing/web/tokenizer.mjs";

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

function timed(call) {
  const started = performance.now();
  return [call(), (performance.now() - started) / 1000];
}

const [tokenizer, loadSeconds] = timed(() => {
  const loaded = new MyT5Tokenizer(readJson(process.argv[2]));
  loaded.decode(loaded.encode("What decoding needs is built at its first use."));
  return loaded;
});
const peakMb = (process.resourceUsage().maxRSS * 1024) / 1e6;
const texts = readJson(process.argv[3]);
const [tokens, seconds] = timed(() => texts.reduce((sum, text) => sum + tokenizer.encode(text).length, 0));
console.log(JSON.stringify({ node: process.version, load_seconds: loadSeconds, peak_mb: peakMb, tokens, seconds }));
