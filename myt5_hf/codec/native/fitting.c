/* The morphemes that fit a restriction. It walks Python objects, so it stands apart from the rewriter. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdint.h>

typedef struct {
    const uint8_t *labels;
    const int32_t *first_child, *item;
    PyObject *seen, *found, *waiting;
} Walk;

static PyObject *CHILDREN, *IS_ITEM;

/* Adds `value` to a list and gives it up. Like the next two, it returns -1 on an error. */
static int append_new(PyObject *list, PyObject *value) {
    int status = value ? PyList_Append(list, value) : -1;
    Py_XDECREF(value);
    return status;
}

/* Notes that a whole character leads to `state` and `node`, unless another one did. */
static int wait_at(Walk *walk, PyObject *state, int32_t node) {
    PyObject *place = Py_BuildValue("(Oi)", state, node);
    Py_ssize_t before = PySet_GET_SIZE(walk->seen);
    int status = place ? PySet_Add(walk->seen, place) : -1;
    if (!status && PySet_GET_SIZE(walk->seen) > before) status = PyList_Append(walk->waiting, place);
    Py_XDECREF(place);
    return status;
}

/* Follows both tries to the ends of the characters. It is as deep as a character has bytes. */
static int follow(Walk *walk, PyObject *characters, PyObject *state, int32_t node) {
    PyObject *children = PyObject_GetAttr(characters, CHILDREN);
    int status = children ? 0 : -1;
    for (int32_t child = walk->first_child[node]; !status && child < walk->first_child[node + 1]; child++) {
        PyObject *byte = PyLong_FromLong(walk->labels[child]); /* never fails, as Python keeps small numbers */
        PyObject *character = PyDict_GetItem(children, byte);
        Py_DECREF(byte);
        if (!character) continue;
        if (walk->item[child] >= 0) status = append_new(walk->found, PyLong_FromLong(walk->item[child]));
        if (status || walk->first_child[child] == walk->first_child[child + 1]) continue;
        PyObject *is_item = PyObject_GetAttr(character, IS_ITEM);
        status = !is_item ? -1 : is_item == Py_True ? wait_at(walk, state, child) : 0;
        Py_XDECREF(is_item);
        if (!status) status = follow(walk, character, state, child);
    }
    Py_XDECREF(children);
    return status;
}

/* `begun` is a new reference to pairs of characters and a state, or NULL. */
static int follow_all(Walk *walk, PyObject *begun, int32_t node) {
    PyObject *pairs = begun ? PySequence_Fast(begun, "expected pairs") : NULL, *characters, *state;
    int status = pairs ? 0 : -1;
    for (Py_ssize_t i = 0; !status && i < PySequence_Fast_GET_SIZE(pairs); i++) {
        PyObject *pair = PySequence_Fast_GET_ITEM(pairs, i);
        status = PyArg_UnpackTuple(pair, "", 2, 2, &characters, &state) ? follow(walk, characters, state, node) : -1;
    }
    Py_XDECREF(pairs);
    Py_XDECREF(begun);
    return status;
}

PyObject *fitting_items(PyObject *module, PyObject *args) {
    Py_buffer labels, first_child, item;
    PyObject *begun, *starting;
    if (!CHILDREN && !(CHILDREN = PyUnicode_InternFromString("children"))) return NULL;
    if (!IS_ITEM && !(IS_ITEM = PyUnicode_InternFromString("is_item"))) return NULL;
    if (!PyArg_ParseTuple(args, "y*y*y*OO", &labels, &first_child, &item, &begun, &starting)) return NULL;

    Walk walk = {labels.buf, first_child.buf, item.buf, PySet_New(NULL), PyList_New(0), PyList_New(0)};
    int status = walk.seen && walk.found && walk.waiting ? follow_all(&walk, Py_NewRef(begun), 0) : -1;
    for (Py_ssize_t i = 0; !status && i < PyList_GET_SIZE(walk.waiting); i++) {
        PyObject *place = PyList_GET_ITEM(walk.waiting, i);
        int32_t node = (int32_t)PyLong_AsLong(PyTuple_GET_ITEM(place, 1));
        status = follow_all(&walk, PyObject_CallOneArg(starting, PyTuple_GET_ITEM(place, 0)), node);
    }
    PyObject *found = status ? NULL : PyList_AsTuple(walk.found);
    Py_XDECREF(walk.seen);
    Py_XDECREF(walk.found);
    Py_XDECREF(walk.waiting);
    PyBuffer_Release(&labels);
    PyBuffer_Release(&first_child);
    PyBuffer_Release(&item);
    return found;
}
