/* One pass of T5's decoder in fp32, for x86 processors with AVX2. `compiled.py` says when it is used.
 *
 * `decoder.c` has the pass, `products.c` its matrix products, and `module.c` reads Python's arguments.
 * `DirectDecoder` in `decoders.py` computes the same with torch, and is the place to learn what a pass does.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define LINE_BYTES 64

typedef struct {
    /* `GOMP_parallel` of the OpenMP that torch has loaded. */
    void (*run_on_threads)(void (*work)(void *), void *argument, unsigned threads, unsigned flags);
    int threads;
    int has_avx512;
} Processor;

/* Each matrix has a row for each of its outputs, as in torch. */
typedef struct {
    const float *self_norm, *self_in[3], *self_out;
    const float *cross_norm, *cross_in, *cross_out;
    const float *dense_norm, *dense_in[2], *dense_out;
} Layer;

typedef struct {
    Py_ssize_t width, heads, head_width, dense_width, vocabulary;
    int is_gated; /* gated GELU, or else ReLU, which has only the first `dense_in` */
    float epsilon, output_scale;
    const float *final_norm, *head;
    Layer *layers;
    Py_ssize_t layer_count;
} Model;

/* A tensor by layer, keys or values, row, head, position and width. The last two axes are contiguous. */
typedef struct {
    float *start;
    Py_ssize_t layer_stride, values_offset, row_stride, head_stride;
} KeysAndValues;

/* Each row has `count` tokens in a pass. Each input has `beams` rows, next to each other. */
typedef struct {
    Py_ssize_t rows, count, beams;
    Py_ssize_t *starts;         /* by row: the position of its first token */
    Py_ssize_t *source_lengths; /* by input */
    KeysAndValues cache, source;
    const float *bias_by_distance; /* by head */
    Py_ssize_t bias_stride;
    float *states; /* by token; they come in as embeddings, and are overwritten */
    float *logits;
} Pass;

/* Rows times matrices of one shape. The matrices' outputs stand side by side in `result`. */
typedef struct {
    const float *rows;
    Py_ssize_t row_count, inputs;
    const float *const *matrices;
    Py_ssize_t matrix_count, outputs_per_matrix;
    float *result;
    int adds_to_result;
} Product;

/* Calls `task` for each index below `count`, on the processor's threads. `thread` counts those from 0.
 * `multiplications` is about the work of all tasks together. */
typedef void (*Task)(const void *context, Py_ssize_t index, int thread);
void run_tasks(const Processor *processor, Task task, const void *context, Py_ssize_t count, double multiplications);

/* `scratch` starts at a cache line, and has room for the rows and `SPARE_ROWS` more. */
#define SPARE_ROWS 3
void multiply(const Processor *processor, const Product *product, float *scratch);

/* These two return 0, or -1 if there is not enough memory. */
int run_pass(const Processor *processor, const Model *model, const Pass *pass);
int run_product(const Processor *processor, const Product *product);
