// node time_tokenizer.mjs byte_maps.json texts.json (text|parsed) prints the figures for onnx_exports.py.
import { readFileSync } from "node:fs";
import { MyT5Tokenizer } from "../myt5_hf/publishing/web/tokenizer.mjs";

const readText = (path) => readFileSync(path, "utf8");
const readJson = (path) => JSON.parse(readText(path));

function timed(call) {
  const started = performance.now();
  return [call(), (performance.now() - started) / 1000];
}

const [tokenizer, loadSeconds] = timed(() => {
  const loaded = new MyT5Tokenizer((process.argv[4] === "text" ? readText : readJson)(process.argv[2]));
  loaded.decode(loaded.encode("What decoding needs is built at its first use."));
  return loaded;
});
// Node's own maxRSS would include that of the process that started it.
const peakMb = (/VmHWM:\s*(\d+)/.exec(readText("/proc/self/status"))[1] * 1024) / 1e6;
const texts = readJson(process.argv[3]);
const [tokens, seconds] = timed(() => texts.reduce((sum, text) => sum + tokenizer.encode(text).length, 0));
console.log(JSON.stringify({ node: process.version, load_seconds: loadSeconds, peak_mb: peakMb, tokens, seconds }));
