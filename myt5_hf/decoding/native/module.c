/* The Python module `_decoder`. It trusts its arguments: `compiled.py` checks them, and is its only caller. */
#include "decoder.h"

/* Converters for `PyArg_ParseTuple`'s "O&". They return 0 after an error. */

static int read_address(PyObject *number, void *pointer) {
    void *address = PyLong_AsVoidPtr(number);
    memcpy(pointer, &address, sizeof address);
    return !PyErr_Occurred();
}

static int read_processor(PyObject *tuple, Processor *processor) {
    return PyArg_ParseTuple(tuple, "O&ip", read_address, &processor->run_on_threads, &processor->threads,
                            &processor->has_avx512);
}

static int read_keys_and_values(PyObject *tuple, KeysAndValues *tensor) {
    return PyArg_ParseTuple(tuple, "O&nnnn", read_address, &tensor->start, &tensor->layer_stride,
                            &tensor->values_offset, &tensor->row_stride, &tensor->head_stride);
}

/* Arrays come as `bytes`, which live as long as the call's arguments. */
static int read_array(PyObject *bytes, void *pointer) {
    char *start = PyBytes_AsString(bytes);
    memcpy(pointer, &start, sizeof start);
    return start != NULL;
}

static int read_model(PyObject *tuple, Model *model) {
    return PyArg_ParseTuple(tuple, "nnnnnpffO&O&O&n", &model->width, &model->heads, &model->head_width,
                            &model->dense_width, &model->vocabulary, &model->is_gated, &model->epsilon,
                            &model->output_scale, read_address, &model->final_norm, read_address, &model->head,
                            read_array, &model->layers, &model->layer_count);
}

static int read_pass(PyObject *tuple, Pass *pass) {
    return PyArg_ParseTuple(tuple, "nnnO&O&O&O&O&nO&O&", &pass->rows, &pass->count, &pass->beams, read_array,
                            &pass->starts, read_array, &pass->source_lengths, read_keys_and_values, &pass->cache,
                            read_keys_and_values, &pass->source, read_address, &pass->bias_by_distance,
                            &pass->bias_stride, read_address, &pass->states, read_address, &pass->logits);
}

static int read_product(PyObject *tuple, Product *product) {
    return PyArg_ParseTuple(tuple, "O&nnO&nnO&p", read_address, &product->rows, &product->row_count, &product->inputs,
                            read_array, &product->matrices, &product->matrix_count, &product->outputs_per_matrix,
                            read_address, &product->result, &product->adds_to_result);
}

/* The arguments of the module's functions are tuples, with the fields of the structs in `decoder.h`. */

static PyObject *python_run_pass(PyObject *module, PyObject *arguments) {
    Processor processor;
    Model model;
    Pass pass;
    if (!PyArg_ParseTuple(arguments, "O&O&O&", read_processor, &processor, read_model, &model, read_pass, &pass))
        return NULL;

    int status;
    Py_BEGIN_ALLOW_THREADS
    status = run_pass(&processor, &model, &pass);
    Py_END_ALLOW_THREADS
    if (status < 0) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *python_run_product(PyObject *module, PyObject *arguments) {
    Processor processor;
    Product product;
    if (!PyArg_ParseTuple(arguments, "O&O&", read_processor, &processor, read_product, &product)) return NULL;

    int status;
    Py_BEGIN_ALLOW_THREADS
    status = run_product(&processor, &product);
    Py_END_ALLOW_THREADS
    if (status < 0) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"run_pass", python_run_pass, METH_VARARGS, NULL},
    {"run_product", python_run_product, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_decoder", .m_methods = functions};

PyMODINIT_FUNC PyInit__decoder(void) { return PyModule_Create(&definition); }
