/* Python bindings. ../reference.py has the same names and documents them. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "rewriter.h"

#define IGNORED_LABEL (-100)
#define REWRITTEN_AT_ONCE (96 << 10)

typedef struct {
    PyObject_HEAD
    Rewriter rewriter;
} RewriterObject;

static PyTypeObject RewriterType;
static PyObject *BYTE_IDS[256];

static PyObject *fail(Status status) {
    if (status == NO_MEMORY) return PyErr_NoMemory();
    if (status == SURROGATE) PyErr_SetString(PyExc_UnicodeError, "lone surrogate");
    else if (status == TOO_LARGE) PyErr_SetString(PyExc_OverflowError, "too many rules");
    else PyErr_SetString(PyExc_ValueError, "malformed rule table");
    return NULL;
}

/* Frees the buffer and returns its content, made by `constructor`, or raises `status`. */
static PyObject *finish(Status status, Buffer *buffer, PyObject *(*constructor)(const char *, Py_ssize_t)) {
    PyObject *result = status ? fail(status) : constructor((const char *)buffer->data, (Py_ssize_t)buffer->size);
    free(buffer->data);
    return result;
}

static PyObject *Rewriter_new(PyTypeObject *type, PyObject *args, PyObject *kwargs) {
    static char *names[] = {"table", "reverse", "invalid", NULL};
    PyObject *table;
    const char *invalid = "";
    Py_ssize_t invalid_count = 0;
    int reverse = 0;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "S|py#", names, &table, &reverse, &invalid, &invalid_count)) return NULL;
    RewriterObject *self = (RewriterObject *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    while (invalid_count--) self->rewriter.invalid[(uint8_t)invalid[invalid_count]] = 1;
    const uint8_t *data = (const uint8_t *)PyBytes_AS_STRING(table);
    size_t duplicate = 0;
    Status status;
    Py_BEGIN_ALLOW_THREADS
    status = rewriter_build(&self->rewriter, data, (size_t)PyBytes_GET_SIZE(table), reverse, &duplicate);
    Py_END_ALLOW_THREADS
    if (!status) return (PyObject *)self;
    Py_DECREF(self);
    if (status != DUPLICATE) return fail(status);
    PyObject *source = PyBytes_FromStringAndSize((const char *)data + duplicate + 2, (Py_ssize_t)string_size(data + duplicate));
    if (source) PyErr_SetObject(PyExc_KeyError, source);
    Py_XDECREF(source);
    return NULL;
}

static void Rewriter_dealloc(RewriterObject *self) {
    rewriter_free(&self->rewriter);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Rewriter_rewrite(RewriterObject *self, PyObject *args) {
    Py_buffer in;
    Buffer out = {0};
    Status status;
    if (!PyArg_ParseTuple(args, "y*", &in)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    status = rewrite(&self->rewriter, in.buf, (size_t)in.len, &out);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&in);
    return finish(status, &out, PyBytes_FromStringAndSize);
}

static PyObject *Rewriter_trace(RewriterObject *self, PyObject *args) {
    Py_buffer in;
    Buffer out = {0}, spans = {0};
    Status status;
    if (!PyArg_ParseTuple(args, "y*", &in)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    status = rewrite_traced(&self->rewriter, in.buf, (size_t)in.len, &out, &spans);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&in);
    PyObject *data = finish(status, &out, PyBytes_FromStringAndSize);
    return Py_BuildValue("NN", data, finish(status, &spans, PyBytes_FromStringAndSize));
}

static PyObject *Rewriter_settled(RewriterObject *self, PyObject *args) {
    Py_buffer in;
    if (!PyArg_ParseTuple(args, "y*", &in)) return NULL;
    size_t size = settled_size(&self->rewriter, in.buf, (size_t)in.len);
    PyBuffer_Release(&in);
    return PyLong_FromSize_t(size);
}

static PyObject *Rewriter_tally(RewriterObject *self, PyObject *args) {
    Py_buffer text, weights, lengths, tallies = {0};
    if (!PyArg_ParseTuple(args, "y*y*y*|w*", &text, &weights, &lengths, &tallies)) return NULL;
    Status status = BAD_TABLE;
    double length = 0;
    int aligned = ((uintptr_t)weights.buf | (uintptr_t)tallies.buf) % sizeof(float) == 0;
    if (aligned && (!tallies.obj || (size_t)tallies.len == (size_t)lengths.len * sizeof(Tally))) {
        Py_BEGIN_ALLOW_THREADS
        status = tally_savings(&self->rewriter, text.buf, (size_t)text.len, lengths.buf, weights.buf,
                               (size_t)weights.len / sizeof(float), tallies.buf, (size_t)lengths.len, &length);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&text);
    PyBuffer_Release(&weights);
    PyBuffer_Release(&lengths);
    PyBuffer_Release(&tallies);
    return status ? fail(status) : PyFloat_FromDouble(length);
}

static PyObject *scan_rules(PyObject *module, PyObject *args) {
    Py_buffer json;
    Py_ssize_t start, most_rules;
    if (!PyArg_ParseTuple(args, "y*nn", &json, &start, &most_rules)) return NULL;
    Buffer table = {0};
    size_t position = (size_t)start, count = 0;
    Status status = start < 0 || start > json.len || most_rules < 0
        ? BAD_TABLE
        : table_scan(json.buf, (size_t)json.len, &position, (size_t)most_rules, &table, &count);
    PyBuffer_Release(&json);
    return Py_BuildValue("Nnn", finish(status, &table, PyBytes_FromStringAndSize), (Py_ssize_t)count, (Py_ssize_t)position);
}

static PyObject *sort_table(PyObject *module, PyObject *args) {
    PyObject *table;
    if (!PyArg_ParseTuple(args, "S", &table)) return NULL;
    const uint8_t *data = (const uint8_t *)PyBytes_AS_STRING(table);
    Entry *entries = NULL;
    size_t count = 0;
    Buffer out = {0};
    Status status = table_entries(data, (size_t)PyBytes_GET_SIZE(table), 0, &entries, &count);
    for (size_t i = 0; !status && i < count; i++) {
        size_t size = entries[i].target + 2 + string_size(data + entries[i].target) - entries[i].source;
        if (!buffer_append(&out, data + entries[i].source, size)) status = NO_MEMORY;
    }
    free(entries);
    return finish(status, &out, PyBytes_FromStringAndSize);
}

/* Reads the strings' own code points, so UTF-8 is made without the GIL and is not cached in the strings. */
static Status encode_all(const Rewriter *decompose, const Rewriter *merge, PyObject *texts, Buffer *out, int64_t *offsets) {
    Buffer scratch = {0}, decomposed = {0};
    Status status = OK;
    offsets[0] = 0;
    for (Py_ssize_t i = 0, first = 0; !status && i < PyTuple_GET_SIZE(texts); i++) {
        PyObject *text = PyTuple_GET_ITEM(texts, i);
        if (i + 8 < PyTuple_GET_SIZE(texts))
            for (int line = 0; line < 5; line++) PREFETCH((const char *)PyTuple_GET_ITEM(texts, i + 8) + 64 * line);
        status = rewrite_text(decompose, PyUnicode_DATA(text), (int)PyUnicode_KIND(text),
                              (size_t)PyUnicode_GET_LENGTH(text), &scratch, &decomposed);
        offsets[i + 1] = (int64_t)decomposed.size;
        if (status || (decomposed.size < REWRITTEN_AT_ONCE && i + 1 < PyTuple_GET_SIZE(texts))) continue;
        status = rewrite_pieces(merge, decomposed.data, offsets + first + 1, (size_t)(i + 1 - first), out);
        first = i + 1;
        decomposed.size = 0;
    }
    free(scratch.data);
    free(decomposed.data);
    return status;
}

/* -1 with an error set, unless all are strings. */
static Py_ssize_t count_characters(PyObject *texts) {
    Py_ssize_t characters = 0;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(texts); i++) {
        PyObject *text = PyTuple_GET_ITEM(texts, i);
        if (!PyUnicode_Check(text)) return PyErr_Format(PyExc_TypeError, "not a string"), -1;
#if PY_VERSION_HEX < 0x030C0000
        if (PyUnicode_READY(text) < 0) return -1;
#endif
        characters += PyUnicode_GET_LENGTH(text);
    }
    return characters;
}

static PyObject *encode_texts(PyObject *module, PyObject *args) {
    RewriterObject *decompose, *merge;
    PyObject *texts;
    if (!PyArg_ParseTuple(args, "O!O!O!", &RewriterType, &decompose, &RewriterType, &merge, &PyTuple_Type, &texts)) return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(texts), characters = count_characters(texts);
    if (characters < 0) return NULL;
    Buffer out = {0}, offsets = {0};
    if (!buffer_reserve(&offsets, ((size_t)count + 1) * sizeof(int64_t))) return PyErr_NoMemory();
    offsets.size = ((size_t)count + 1) * sizeof(int64_t);
    /* For a sentence, getting the GIL back from another thread would take longer than the work. */
    PyThreadState *released = characters > 2048 ? PyEval_SaveThread() : NULL;
    Status status = encode_all(&decompose->rewriter, &merge->rewriter, texts, &out, (int64_t *)offsets.data);
    if (released) PyEval_RestoreThread(released);
    PyObject *data = finish(status, &out, PyByteArray_FromStringAndSize);
    return Py_BuildValue("NN", data, finish(status, &offsets, PyByteArray_FromStringAndSize));
}

static PyObject *id_list(const uint8_t *data, Py_ssize_t size, PyObject *suffix) {
    PyObject *row = PyList_New(size + PyTuple_GET_SIZE(suffix));
    if (!row) return NULL;
    for (Py_ssize_t i = 0; i < size; i++) PyList_SET_ITEM(row, i, Py_NewRef(BYTE_IDS[data[i]]));
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(suffix); i++)
        PyList_SET_ITEM(row, size + i, Py_NewRef(PyTuple_GET_ITEM(suffix, i)));
    return row;
}

static PyObject *id_lists(PyObject *module, PyObject *args) {
    Py_buffer data, offsets;
    PyObject *suffix;
    if (!PyArg_ParseTuple(args, "y*y*O!", &data, &offsets, &PyTuple_Type, &suffix)) return NULL;
    Py_ssize_t count = offsets.len / (Py_ssize_t)sizeof(int64_t) - 1;
    PyObject *rows = count < 0 ? fail(BAD_TABLE) : PyList_New(count);
    for (Py_ssize_t i = 0; rows && i < count; i++) {
        int64_t span[2];
        memcpy(span, (const char *)offsets.buf + i * sizeof(int64_t), sizeof span);
        PyObject *row = span[0] < 0 || span[0] > span[1] || span[1] > data.len
            ? fail(BAD_TABLE)
            : id_list((const uint8_t *)data.buf + span[0], (Py_ssize_t)(span[1] - span[0]), suffix);
        if (row) PyList_SET_ITEM(rows, i, row);
        else Py_CLEAR(rows);
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&offsets);
    return rows;
}

/* Making a tuple for each byte would take longer than all the rest, so short spans early in a text are kept. */
#define KEPT_STARTS 2048
#define KEPT_LENGTHS 16
static PyObject *KEPT_SPANS[KEPT_STARTS][KEPT_LENGTHS];

static PyObject *span_tuple(int64_t start, int64_t end) {
    PyObject **kept = start < KEPT_STARTS && end - start < KEPT_LENGTHS ? &KEPT_SPANS[start][end - start] : NULL;
    if (kept && *kept) return Py_NewRef(*kept);
    PyObject *first = PyLong_FromLongLong(start), *second = PyLong_FromLongLong(end);
    PyObject *span = first && second ? PyTuple_Pack(2, first, second) : NULL;
    Py_XDECREF(first);
    Py_XDECREF(second);
    if (span) PyObject_GC_UnTrack(span);
    if (span && kept && !*kept) *kept = Py_NewRef(span);
    return span;
}

static PyObject *span_list(const Span *spans, Py_ssize_t count, int64_t origin) {
    PyObject *row = PyList_New(count);
    for (Py_ssize_t i = 0; row && i < count; i++) {
        int64_t start = spans[i].start + origin;
        /* Kept spans skip the comparison, whose outcome a processor cannot predict. */
        PyObject *span = start >= KEPT_STARTS && i && spans[i].start == spans[i - 1].start && spans[i].end == spans[i - 1].end
            ? Py_NewRef(PyList_GET_ITEM(row, i - 1))
            : span_tuple(start < 0 ? 0 : start, spans[i].end + origin);
        if (span) PyList_SET_ITEM(row, i, span);
        else Py_CLEAR(row);
    }
    return row;
}

typedef struct {
    Buffer utf8, ends, decomposed, encoded, first_steps, second_steps, spans;
} Tracer;

/* Encodes texts from `first` on until the buffers are full; `ends` gets an entry for each. */
static Status trace_some(Tracer *tracer, const Rewriter *decompose, const Rewriter *merge, PyObject *texts, Py_ssize_t first) {
    tracer->utf8.size = tracer->ends.size = tracer->decomposed.size = tracer->encoded.size = 0;
    for (Py_ssize_t i = first; i < PyTuple_GET_SIZE(texts) && tracer->utf8.size < REWRITTEN_AT_ONCE; i++) {
        PyObject *text = PyTuple_GET_ITEM(texts, i);
        Status status = append_utf8(PyUnicode_DATA(text), (int)PyUnicode_KIND(text), (size_t)PyUnicode_GET_LENGTH(text), &tracer->utf8);
        int64_t end = (int64_t)tracer->utf8.size;
        if (status || !buffer_append(&tracer->ends, &end, sizeof end)) return status ? status : NO_MEMORY;
    }
    int64_t *ends = (int64_t *)tracer->ends.data;
    size_t count = tracer->ends.size / sizeof(int64_t);
    if (!buffer_reserve(&tracer->first_steps, tracer->utf8.size * sizeof(Applied))) return NO_MEMORY;
    Status status = rewrite_in_steps(decompose, tracer->utf8.data, ends, count, &tracer->decomposed, (Applied *)tracer->first_steps.data);
    if (status) return status;
    if (!buffer_reserve(&tracer->second_steps, tracer->decomposed.size * sizeof(Applied)) || !buffer_reserve(&tracer->encoded, 0))
        return NO_MEMORY;
    return rewrite_in_steps(merge, tracer->decomposed.data, ends, count, &tracer->encoded, (Applied *)tracer->second_steps.data);
}

static PyObject *trace_texts(PyObject *module, PyObject *args) {
    RewriterObject *decompose, *merge;
    PyObject *texts, *origins, *kinds;
    if (!PyArg_ParseTuple(args, "O!O!O!O!S", &RewriterType, &decompose, &RewriterType, &merge, &PyTuple_Type, &texts,
                          &PyTuple_Type, &origins, &kinds) || count_characters(texts) < 0)
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(texts), done = 0;
    if (PyTuple_GET_SIZE(origins) != count) return fail(BAD_TABLE);
    PyObject *id_rows = PyList_New(0), *span_rows = PyList_New(0), *no_suffix = PyTuple_New(0);
    Tracer tracer = {0};
    int ok = id_rows && span_rows && no_suffix;
    while (ok && done < count) {
        Status status = trace_some(&tracer, &decompose->rewriter, &merge->rewriter, texts, done);
        if (status) ok = (fail(status), 0);
        const int64_t *ends = (const int64_t *)tracer.ends.data;
        Trail trail = {tracer.utf8.data, (const Applied *)tracer.first_steps.data, (const Applied *)tracer.second_steps.data};
        for (size_t i = 0; ok && i < tracer.ends.size / sizeof(int64_t); i++, done++) {
            PyObject *string = PyTuple_GET_ITEM(texts, done);
            Text text = {PyUnicode_DATA(string), (int)PyUnicode_KIND(string), PyLong_AsLongLong(PyTuple_GET_ITEM(origins, done)),
                         PyBytes_GET_SIZE(kinds) ? (const uint8_t *)PyBytes_AS_STRING(kinds) : NULL, (size_t)PyBytes_GET_SIZE(kinds)};
            Py_ssize_t start = i ? (Py_ssize_t)ends[i - 1] : 0, size = (Py_ssize_t)ends[i] - start;
            if (text.origin < -1 || text.origin > INT64_MAX / 2) fail(BAD_TABLE);
            else if (!buffer_reserve(&tracer.spans, (size_t)size * sizeof(Span))) PyErr_NoMemory();
            if (!(ok = !PyErr_Occurred())) break;
            follow_trail(&trail, &text, (Span *)tracer.spans.data, (size_t)size);
            PyObject *ids = id_list(tracer.encoded.data + start, size, no_suffix);
            PyObject *spans = ids ? span_list((const Span *)tracer.spans.data, size, text.origin) : NULL;
            ok = spans && PyList_Append(id_rows, ids) == 0 && PyList_Append(span_rows, spans) == 0;
            Py_XDECREF(ids);
            Py_XDECREF(spans);
        }
    }
    Buffer used[] = {tracer.utf8, tracer.ends, tracer.decomposed, tracer.encoded, tracer.first_steps, tracer.second_steps, tracer.spans};
    for (size_t i = 0; i < sizeof used / sizeof *used; i++) free(used[i].data);
    PyObject *result = ok ? PyTuple_Pack(2, id_rows, span_rows) : NULL;
    Py_XDECREF(id_rows);
    Py_XDECREF(span_rows);
    Py_XDECREF(no_suffix);
    return result;
}

static PyObject *padded_rows(PyObject *module, PyObject *args) {
    Py_buffer data, spans;
    Py_ssize_t width;
    long long eos, pad;
    int pad_left;
    if (!PyArg_ParseTuple(args, "y*y*nLLp", &data, &spans, &width, &eos, &pad, &pad_left)) return NULL;
    Py_ssize_t count = spans.len / (Py_ssize_t)sizeof(Span), cell = sizeof(int64_t);
    int fits = width >= 0 && (!count || width <= PY_SSIZE_T_MAX / cell / count);
    PyObject *ids = fits ? PyByteArray_FromStringAndSize(NULL, count * width * cell) : fail(BAD_TABLE);
    PyObject *mask = ids ? PyByteArray_FromStringAndSize(NULL, count * width * cell) : NULL;
    for (Py_ssize_t i = 0; mask && i < count; i++) {
        Span span;
        memcpy(&span, (const char *)spans.buf + i * sizeof span, sizeof span);
        if (span.start < 0 || span.start > span.end || span.end > data.len || span.end - span.start + (eos >= 0) > width) {
            fail(BAD_TABLE);
            Py_CLEAR(mask);
        } else if (width) {
            int64_t *row = (int64_t *)PyByteArray_AS_STRING(ids) + i * width, *flags = (int64_t *)PyByteArray_AS_STRING(mask) + i * width;
            const uint8_t *bytes = (const uint8_t *)data.buf + span.start;
            Py_ssize_t size = (Py_ssize_t)(span.end - span.start), length = size + (eos >= 0);
            Py_ssize_t first = pad_left ? width - length : 0, gap = pad_left ? 0 : length;
            for (Py_ssize_t j = 0; j < size; j++) row[first + j] = bytes[j] + BYTE_OFFSET;
            if (eos >= 0) row[first + size] = eos;
            for (Py_ssize_t j = 0; j < width - length; j++) row[gap + j] = pad;
            for (Py_ssize_t j = 0; j < length; j++) flags[first + j] = 1;
            memset(flags + gap, 0, (size_t)((width - length) * cell));
        }
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&spans);
    PyObject *result = mask ? PyTuple_Pack(2, ids, mask) : NULL;
    Py_XDECREF(ids);
    Py_XDECREF(mask);
    return result;
}

/* Collects runs of bytes from many rows, so that they are rewritten together. Each run is followed by a token's
 * text, or by NULL where its row ends. */
typedef struct {
    const Rewriter *expand, *compose;
    PyObject *tokens, *texts;
    const char *errors;
    Buffer pending, ends, followers, expanded, composed, text;
} Decoder;

static int end_run(Decoder *decoder, PyObject *follower) {
    int64_t end = (int64_t)decoder->pending.size;
    if (buffer_append(&decoder->ends, &end, sizeof end) && buffer_append(&decoder->followers, &follower, sizeof follower))
        return 1;
    return PyErr_NoMemory(), 0;
}

/* Turns the collected rows into strings. */
static int flush(Decoder *decoder) {
    int64_t *ends = (int64_t *)decoder->ends.data;
    size_t runs = decoder->ends.size / sizeof(int64_t);
    PyThreadState *released = decoder->pending.size > 2048 ? PyEval_SaveThread() : NULL;
    Status status = rewrite_pieces(decoder->expand, decoder->pending.data, ends, runs, &decoder->expanded);
    if (!status) status = rewrite_pieces(decoder->compose, decoder->expanded.data, ends, runs, &decoder->composed);
    if (released) PyEval_RestoreThread(released);
    if (status) return fail(status), 0;
    Buffer *text = &decoder->text;
    for (size_t run = 0, start = 0; run < runs; start = (size_t)ends[run++]) {
        PyObject *token = ((PyObject **)decoder->followers.data)[run];
        if (((size_t)ends[run] > start && !buffer_append(text, decoder->composed.data + start, (size_t)ends[run] - start)) ||
            (token && !buffer_append(text, PyBytes_AS_STRING(token), (size_t)PyBytes_GET_SIZE(token))))
            return PyErr_NoMemory(), 0;
        if (token) continue;
        PyObject *string = PyUnicode_DecodeUTF8((const char *)text->data, (Py_ssize_t)text->size, decoder->errors);
        int appended = string && PyList_Append(decoder->texts, string) == 0;
        Py_XDECREF(string);
        if (!appended) return 0;
        text->size = 0;
    }
    decoder->pending.size = decoder->ends.size = decoder->followers.size = 0;
    decoder->expanded.size = decoder->composed.size = 0;
    return 1;
}

static int take_token(Decoder *decoder, long long id) {
    long long index = id == IGNORED_LABEL ? 0 : id;
    PyObject *token = index >= 0 && index < PyTuple_GET_SIZE(decoder->tokens) ? PyTuple_GET_ITEM(decoder->tokens, index) : Py_None;
    if (!PyBytes_Check(token)) return PyErr_Format(PyExc_IndexError, "%lld", id), 0;
    return !PyBytes_GET_SIZE(token) || end_run(decoder, token);
}

static inline int take_id(Decoder *decoder, long long id) {
    if (id < BYTE_OFFSET || id >= FIRST_ADDED_ID) return take_token(decoder, id);
    if (!buffer_reserve(&decoder->pending, 1)) return PyErr_NoMemory(), 0;
    decoder->pending.data[decoder->pending.size++] = (uint8_t)(id - BYTE_OFFSET);
    return 1;
}

static int take_row(Decoder *decoder, PyObject *row) {
    int ok = 1;
    if (PyList_Check(row)) {
        /* The size is read anew each time, as an item's __index__ may change the list. */
        for (Py_ssize_t i = 0; ok && i < PyList_GET_SIZE(row); i++) {
            PyObject *item = Py_NewRef(PyList_GET_ITEM(row, i));
            int overflow;
            long long id = PyLong_AsLongLongAndOverflow(item, &overflow);
            if (overflow) PyErr_Format(PyExc_IndexError, "%S", item);
            Py_DECREF(item);
            ok = !(id == -1 && PyErr_Occurred()) && take_id(decoder, id);
        }
        return ok;
    }
    Py_buffer ids;
    if (PyObject_GetBuffer(row, &ids, PyBUF_SIMPLE) < 0) return 0;
    for (Py_ssize_t at = 0; ok && at + 8 <= ids.len; at += 8) {
        int64_t id;
        memcpy(&id, (const char *)ids.buf + at, 8);
        ok = take_id(decoder, id);
    }
    PyBuffer_Release(&ids);
    return ok;
}

static PyObject *decode_rows(PyObject *module, PyObject *args) {
    RewriterObject *expand, *compose;
    PyObject *rows, *tokens;
    const char *errors;
    if (!PyArg_ParseTuple(args, "O!O!O!O!s", &RewriterType, &expand, &RewriterType, &compose, &PyTuple_Type, &rows,
                          &PyTuple_Type, &tokens, &errors))
        return NULL;
    Decoder decoder = {&expand->rewriter, &compose->rewriter, tokens, PyList_New(0), errors};
    for (Py_ssize_t i = 0, count = PyTuple_GET_SIZE(rows); decoder.texts && i < count; i++) {
        int ok = take_row(&decoder, PyTuple_GET_ITEM(rows, i)) && end_run(&decoder, NULL);
        if (ok && (decoder.pending.size >= REWRITTEN_AT_ONCE || i + 1 == count)) ok = flush(&decoder);
        if (!ok) Py_CLEAR(decoder.texts);
    }
    Buffer used[] = {decoder.pending, decoder.ends, decoder.followers, decoder.expanded, decoder.composed, decoder.text};
    for (size_t i = 0; i < sizeof used / sizeof *used; i++) free(used[i].data);
    return decoder.texts;
}

static PyObject *id_lines(PyObject *module, PyObject *args) {
    Py_buffer data, offsets;
    int hex, eos;
    if (!PyArg_ParseTuple(args, "y*y*pp", &data, &offsets, &hex, &eos)) return NULL;
    const int64_t *edges = offsets.buf;
    Py_ssize_t count = offsets.len / (Py_ssize_t)sizeof(int64_t) - 1;
    int ok = count >= 0 && (uintptr_t)edges % sizeof(int64_t) == 0 && edges[0] >= 0 && edges[count] <= data.len;
    for (Py_ssize_t i = 0; ok && i < count; i++) ok = edges[i] <= edges[i + 1];
    PyObject *text = ok ? PyByteArray_FromStringAndSize(NULL, 4 * data.len + 2 * count + SLACK) : fail(BAD_TABLE);
    if (text) {
        size_t size = format_lines(data.buf, edges, (size_t)count, hex, eos, (uint8_t *)PyByteArray_AsString(text));
        if (PyByteArray_Resize(text, (Py_ssize_t)size) < 0) Py_CLEAR(text);
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&offsets);
    return text;
}

static PyObject *decode_lines(PyObject *module, PyObject *args) {
    RewriterObject *expand, *compose;
    const char *text;
    Py_ssize_t size, start;
    int hex;
    if (!PyArg_ParseTuple(args, "O!O!s#np", &RewriterType, &expand, &RewriterType, &compose, &text, &size, &start, &hex))
        return NULL;
    Buffer data = {0}, ends = {0};
    size_t position = (size_t)start;
    Status status = start < 0 || start > size ? BAD_TABLE : parse_lines((const uint8_t *)text, (size_t)size, &position, hex, &data, &ends);
    if (!status && ends.size)
        status = decode_pieces(&expand->rewriter, &compose->rewriter, &data, (int64_t *)ends.data, ends.size / sizeof(int64_t));
    free(ends.data);
    return Py_BuildValue("Nn", finish(status, &data, PyBytes_FromStringAndSize), (Py_ssize_t)position);
}

static PyMethodDef Rewriter_methods[] = {
    {"rewrite", (PyCFunction)Rewriter_rewrite, METH_VARARGS, NULL},
    {"trace", (PyCFunction)Rewriter_trace, METH_VARARGS, NULL},
    {"settled", (PyCFunction)Rewriter_settled, METH_VARARGS, NULL},
    {"tally", (PyCFunction)Rewriter_tally, METH_VARARGS, NULL},
    {NULL},
};

static PyTypeObject RewriterType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "myt5_hf.codec._core.Rewriter",
    .tp_basicsize = sizeof(RewriterObject),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Rewriter_new,
    .tp_dealloc = (destructor)Rewriter_dealloc,
    .tp_methods = Rewriter_methods,
};

PyObject *fitting_items(PyObject *module, PyObject *args); /* in fitting.c */

static PyMethodDef functions[] = {
    {"scan_rules", scan_rules, METH_VARARGS, NULL},
    {"sort_table", sort_table, METH_VARARGS, NULL},
    {"encode_texts", encode_texts, METH_VARARGS, NULL},
    {"id_lists", id_lists, METH_VARARGS, NULL},
    {"trace_texts", trace_texts, METH_VARARGS, NULL},
    {"padded_rows", padded_rows, METH_VARARGS, NULL},
    {"decode_rows", decode_rows, METH_VARARGS, NULL},
    {"id_lines", id_lines, METH_VARARGS, NULL},
    {"decode_lines", decode_lines, METH_VARARGS, NULL},
    {"fitting_items", fitting_items, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_core", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__core(void) {
    for (long byte = 0; byte < 256; byte++)
        if (!(BYTE_IDS[byte] = PyLong_FromLong(byte + BYTE_OFFSET))) return NULL;
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &RewriterType) < 0) Py_CLEAR(module);
    return module;
}
