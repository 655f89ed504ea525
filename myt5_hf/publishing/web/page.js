// Shows what worker.js reports, which does all the work so that the page never freezes.
// Text goes into the page only as text. Part of myt5-hf, under the Apache License 2.0.

const PAUSE_MILLISECONDS = 400;
const byId = (id) => document.getElementById(id);

let worker;
let timer;
let lasting = []; // the notes that hold for every input
let latest = 0; // the number of the last request, as answers to earlier ones may still come

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function showNotes(notes) {
  byId("notes").replaceChildren(...[...notes, ...lasting].map((note) => element("p", note)));
}

function showState(status, isBusy = false) {
  byId("status").textContent = status;
  byId("output").setAttribute("aria-busy", isBusy);
}

function fail(message) {
  byId("error").textContent = message;
  byId("progress").hidden = true;
  showState("");
}

const handlers = {
  settings({ prefixes, placeholder, notes }) {
    byId("language").replaceChildren(...Object.entries(prefixes).map(([name, prefix]) => new Option(name, prefix)));
    byId("languages").hidden = new Set(Object.values(prefixes)).size < 2;
    byId("input").placeholder = placeholder;
    lasting = notes;
    showNotes([]);
  },
  progress({ loaded, total }) {
    byId("progress").value = loaded / total;
  },
  ready() {
    byId("progress").hidden = true;
    byId("input").addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(run, PAUSE_MILLISECONDS);
    });
    byId("language").addEventListener("change", run);
    byId("form").addEventListener("submit", run);
    byId("stop").addEventListener("click", stop);
    run();
  },
  pieces({ pieces, summary }) {
    const shown = pieces.map(({ text, tokens, coded }) => {
      const piece = element("span", /^[\r\n]+$/.test(text) ? "↵" : text);
      piece.dataset.tokens = tokens;
      piece.classList.toggle("coded", coded);
      return piece;
    });
    byId("pieces").replaceChildren(...shown);
    byId("lengths").textContent = summary;
  },
  output({ text }) {
    byId("output").textContent = text;
  },
  done({ notes, seconds }) {
    showNotes(notes);
    showState(byId("input").value.trim() ? `Done in ${seconds.toFixed(1)} s.` : "Ready.");
  },
  error: ({ message }) => fail(message),
};

function run() {
  clearTimeout(timer);
  byId("error").textContent = "";
  byId("output").textContent = "";
  showNotes([]);
  showState("Writing…", true);
  worker.postMessage({ number: ++latest, text: byId("input").value, prefix: byId("language").value });
}

function stop() {
  clearTimeout(timer);
  worker.postMessage({ number: ++latest });
  if (byId("output").getAttribute("aria-busy") === "true") showState("Stopped, so the output is not whole.");
}

byId("form").addEventListener("submit", (event) => event.preventDefault());
if (location.protocol === "file:") {
  fail("A browser does not run this page from a file. Run `python -m http.server` in its folder, and open that.");
} else {
  worker = new Worker("worker.js");
  worker.onerror = (event) => fail(event.message ?? "The file worker.js is missing.");
  worker.onmessage = ({ data }) => {
    if ((data.number ?? latest) === latest) handlers[data.kind](data);
  };
}
