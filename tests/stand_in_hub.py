"""A small Hub on loopback, with the routes that huggingface_hub's client calls. Large files go by Git LFS.

Models and data sets share one set of names, and a Space's begins with `spaces/`.
Refusals have the statuses and `X-Error-Code` headers that the client's `hf_raise_for_status` tells apart.
"""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from fnmatch import fnmatch
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN = "hf_stand_in_token"
READ_TOKEN = "hf_stand_in_read_token"
USER = "tester"
LARGE_BYTES, PART_BYTES, PAGE_ENTRIES = 100_000, 2_000_000, 1000
_REPO = r"(?P<name>(?:spaces/)?[\w.-]+/[\w.-]+?)"


@dataclass
class Repo:
    private: bool = False
    commits: dict = field(default_factory=lambda: {"0" * 40: {}})
    gated: bool = False  # its files are listed, but only the owner of TOKEN may download any but the card

    def commit(self, files):
        sha = hashlib.sha1(str(len(self.commits)).encode()).hexdigest()
        self.commits[sha] = {name: data for name, data in (self.files | files).items() if data is not None}
        return sha

    @property
    def files(self):
        return list(self.commits.values())[-1]


@lru_cache(16)
def digest(data):
    return hashlib.sha256(data).hexdigest()


class Refusal(Exception):
    pass


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.blobs, self.parts, self.requests = {}, {}, {}, []
        self.faults = []  # each a pattern of "METHOD path" and a status, "cut" or seconds to wait; used once
        self.lists_sizes, self.most_siblings, self.serves_ranges, self.sent_bytes = True, None, True, 0
        self.has_auth_check = True  # a mirror may not
        self.rejected_metadata = None  # text that makes a card invalid
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def serve(self):
        path = self.path.replace("/api/datasets/", "/api/models/").replace("/api/spaces/", "/api/models/spaces/")
        url = urlsplit(path.removeprefix("/datasets"))
        line, self.query = f"{self.command} {unquote(url.path)}", parse_qs(url.query)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(line)
        fault = next((fault for fault in self.server.faults if re.search(fault[0], line)), None)
        if fault:
            self.server.faults.remove(fault)
        if fault and isinstance(fault[1], float):
            threading.Event().wait(fault[1])  # tests replace time.sleep
            fault = None
        self.cut = fault and fault[1] == "cut"
        try:
            if fault and not self.cut:
                raise Refusal(fault[1], "")
            for pattern, action in ROUTES.items():
                if match := re.fullmatch(pattern, line):
                    return action(self, **match.groupdict())
            raise Refusal(404, "")
        except Refusal as refusal:
            status, code = refusal.args
            headers = {"X-Error-Code": code, "X-Repo-Commit": getattr(self, "sha", "")}
            return self.reply({"error": code}, status, headers | {"RateLimit": '"api";r=0;t=1' * (status == 429)})

    do_GET = do_HEAD = do_POST = do_PUT = serve

    def reply(self, content, status=200, headers=None):
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(data), **(headers or {})}.items():
            if value != "":
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.server.sent_bytes += len(data)
            self.wfile.write(data[: len(data) // 2] if self.cut else data)

    @property
    def token(self):
        given = self.headers.get("Authorization", "").removeprefix("Bearer ")
        return given if given in (TOKEN, READ_TOKEN) else None

    def check_token(self):
        """Only TOKEN may write."""
        if self.token != TOKEN:
            raise Refusal(403 if self.token else 401, "")

    def find(self, name, revision=None, write=False):
        repo = self.server.repos.get(name)
        if write:
            self.check_token()
        if not self.token and (repo is None or repo.private):  # a stranger cannot tell these apart
            raise Refusal(401, "")
        if repo is None:
            raise Refusal(404, "RepoNotFound")
        self.sha = list(repo.commits)[-1] if revision in (None, "main") else revision
        if self.sha not in repo.commits:
            raise Refusal(404, "RevisionNotFound")
        return repo

    def create(self):
        self.check_token()
        asked = json.loads(self.body)
        name = f"{asked.get('organization') or USER}/{asked['name']}"
        if asked.get("type") == "space":
            assert asked["sdk"] == "static"
            name = f"spaces/{name}"
        status = 409 if name in self.server.repos else 200
        self.server.repos.setdefault(name, Repo(bool(asked.get("private")) or asked.get("visibility") == "private"))
        self.reply({"url": f"{self.server.url}/{name}"}, status)

    def auth_check(self, name, write):
        if not self.server.has_auth_check:
            raise Refusal(404, "")
        self.find(name, write=bool(write))
        self.reply(b"OK")

    def validate_card(self):
        rejected = self.server.rejected_metadata
        if rejected and rejected in json.loads(self.body)["content"]:
            return self.reply({"errors": [{"message": f"{rejected} is not allowed"}], "warnings": []}, 400)
        return self.reply({"errors": [], "warnings": []})

    def info(self, name, revision):
        repo = self.find(name, revision)
        sized = self.server.lists_sizes and self.query.get("blobs", [""])[0].lower() == "true"
        files = list(repo.commits[self.sha].items())[: self.server.most_siblings]
        siblings = [{"rfilename": path} | ({"size": len(data)} if sized else {}) for path, data in files]
        self.reply({"id": name, "sha": self.sha, "private": repo.private, "siblings": siblings})

    def entries(self, name, revision):
        files = self.find(name, revision).commits[self.sha]
        folders = {path.rsplit("/", depth)[0] for path in files for depth in range(1, path.count("/") + 1)}
        return [{"type": "directory", "path": path, "oid": "0" * 40} for path in sorted(folders)] + [
            {"type": "file", "path": path, "size": len(data), "oid": "1" * 40} for path, data in files.items()
        ]

    def tree(self, name, revision, folder):
        start = f"{folder[1:]}/" if folder else ""
        deep = self.query.get("recursive", [""])[0].lower() == "true"
        below = [entry for entry in self.entries(name, revision) if entry["path"].startswith(start)]
        if folder and not below:
            raise Refusal(404, "EntryNotFound")
        below = [entry for entry in below if deep or "/" not in entry["path"].removeprefix(start)]
        cursor = int(self.query.get("cursor", [0])[0])
        following = f"{self.server.url}{self.path.partition('?')[0]}?recursive={deep}&cursor={cursor + PAGE_ENTRIES}"
        link = f'<{following}>; rel="next"' if cursor + PAGE_ENTRIES < len(below) else ""
        self.reply(below[cursor : cursor + PAGE_ENTRIES], headers={"Link": link})

    def paths_info(self, name, revision):
        paths = json.loads(self.body)["paths"] if self.body.startswith(b"{") else parse_qs(self.body.decode())["paths"]
        self.reply([entry for entry in self.entries(name, revision) if entry["path"] in paths])

    def download(self, name, revision, path):
        repo = self.find(name, revision)
        if repo.gated and self.token != TOKEN and path != "README.md":
            raise Refusal(403 if self.token else 401, "GatedRepo")
        data = repo.commits[self.sha].get(path)
        if data is None:
            raise Refusal(404, "EntryNotFound")
        headers = {"X-Repo-Commit": self.sha, "ETag": f'"{digest(data)}"'}
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not asked or not self.server.serves_ranges:
            return self.reply(data, headers=headers)
        start, last = int(asked[1]), min(int(asked[2] or len(data)), len(data) - 1)
        return self.reply(data[start : last + 1], 206, headers | {"Content-Range": f"bytes {start}-{last}/{len(data)}"})

    def preupload(self, name):
        repo, asked = self.find(name, write=True), json.loads(self.body)
        ignored = (asked.get("gitIgnore") or repo.files.get(".gitignore", b"").decode()).split()
        files = [
            {
                "path": file["path"],
                "uploadMode": "lfs" if file["size"] > LARGE_BYTES else "regular",
                "shouldIgnore": any(fnmatch(file["path"], re.sub("/$", "/*", pattern)) for pattern in ignored),
            }
            for file in asked["files"]
        ]
        self.reply({"files": files})

    def lfs_batch(self, name):
        self.find(name, write=True)
        objects = json.loads(self.body)["objects"]
        for item in (item for item in objects if item["oid"] not in self.server.blobs):
            url, parts = f"{self.server.url}/lfs/{item['oid']}", -(-item["size"] // PART_BYTES)
            header = {"chunk_size": str(PART_BYTES)} | {str(n): f"{url}?part={n}" for n in range(1, parts + 1)}
            item["actions"] = {"upload": {"href": url, "header": header if parts > 1 else {}}}
        self.reply({"objects": objects})

    def lfs_store(self, oid):
        if "part" in self.query:
            self.server.parts[oid, int(self.query["part"][0])] = self.body
            return self.reply({}, headers={"ETag": self.query["part"][0]})
        numbers = [part["partNumber"] for part in json.loads(self.body)["parts"]] if self.command == "POST" else None
        data = b"".join(self.server.parts[oid, number] for number in numbers) if numbers else self.body
        if hashlib.sha256(data).hexdigest() != oid:
            raise Refusal(400, "BadChecksum")
        self.server.blobs[oid] = data
        return self.reply({})

    def commit(self, name):
        repo, files = self.find(name, write=True), {}
        for entry in map(json.loads, self.body.splitlines()):
            if entry["key"] in ("file", "lfsFile"):
                value = entry["value"]
                files[value["path"]] = self.server.blobs.get(value.get("oid")) or base64.b64decode(value["content"])
            elif entry["key"] == "deletedFile":
                files[entry["value"]["path"]] = None
        sha = repo.commit(files)
        self.reply({"commitOid": sha, "commitUrl": f"{self.server.url}/{name}/commit/{sha}"})


ROUTES = {
    "POST /api/repos/create": Handler.create,
    "POST /api/validate-yaml": Handler.validate_card,
    rf"GET /api/models/{_REPO}/auth-check(?P<write>/write)?": Handler.auth_check,
    rf"GET /api/models/{_REPO}(?:/revision/(?P<revision>.+))?": Handler.info,
    rf"GET /api/models/{_REPO}/tree/(?P<revision>[^/]+)(?P<folder>/.+)?": Handler.tree,
    rf"(?:GET|HEAD) /{_REPO}/resolve/(?P<revision>[^/]+)/(?P<path>.+)": Handler.download,
    rf"POST /api/models/{_REPO}/preupload/main": Handler.preupload,
    rf"POST /{_REPO}\.git/info/lfs/objects/batch": Handler.lfs_batch,
    rf"POST /api/models/{_REPO}/paths-info/(?P<revision>[^/]+)": Handler.paths_info,
    r"(?:PUT|POST) /lfs/(?P<oid>\w+)": Handler.lfs_store,
    rf"POST /api/models/{_REPO}/commit/main": Handler.commit,
}


def point_client_at(url, monkeypatch, cache):
    import datasets
    import transformers
    from huggingface_hub import HfFileSystem, constants, hf_api

    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    values = {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_CACHE": str(cache)}
    for name, value in (values | {"HF_HUB_OFFLINE": False, "HF_HUB_DISABLE_XET": True}).items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setattr(hf_api.api, "endpoint", url)
    monkeypatch.setattr(transformers.utils.hub, "_hf_api", None, raising=False)
    # The data set viewer and the download counter are other hosts, which no test may ask.
    settings = {
        "HF_ENDPOINT": url,
        "HF_HUB_OFFLINE": False,
        "USE_PARQUET_EXPORT": False,
        "HF_UPDATE_DOWNLOAD_COUNTS": False,
    }
    settings["HUB_DATASETS_URL"] = url + "/datasets/{repo_id}/resolve/{revision}/{path}"
    for name, value in settings.items():
        monkeypatch.setattr(datasets.config, name, value)
    HfFileSystem.clear_instance_cache()
