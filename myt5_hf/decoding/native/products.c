/* The product of a few rows with large matrices.
 *
 * Such a product mostly waits for the weights to come from memory. A BLAS first copies them into a layout of
 * its own, and then computes. This reads them where they are, once, and asks for the next weights while it
 * computes with the present ones.
 *
 * The work is cut into tiles: a few rows times a few outputs, over all inputs. Only the rows are packed. A
 * vector holds a group of four inputs from each of several rows, and is multiplied by as many copies of an
 * output's four weights. A row's result therefore does not depend on the other rows, or on the threads.
 */
#include "decoder.h"

#include <immintrin.h>

#define GROUP 4
#define GROUPS_PER_LINE 4
#define TILE_VECTORS 3
/* Each thread gets so many tasks, so that one that is held up does not keep the others waiting. */
#define TASKS_PER_THREAD 4
/* Rows are taken in blocks of about this size, which stay in a core's second-level cache. */
#define BLOCK_BYTES (400 * 1024)
/* Up to so many rows, `multiply_far_apart` is the faster way. It prefetches so many bytes ahead. */
#define FEW_ROWS 4
#define STREAM_AHEAD_BYTES 512
#define INTO_SECOND_CACHE 2
#define UNROLLED _Pragma("GCC unroll 8")

typedef struct {
    const float *packed_rows, *weights;
    Py_ssize_t rows, inputs;
    Py_ssize_t spacing; /* from one of the tile's outputs to the next; 1 if they are neighbours */
    float *result;
    Py_ssize_t result_width;
    int adds_to_result;
    const char *ahead;     /* where this tile starts to prefetch */
    Py_ssize_t ahead_step; /* how many bytes that moves on for each group of inputs */
} Tile;

typedef struct {
    void (*multiply_tile)(const Tile *);
    Py_ssize_t rows_per_vector, tile_outputs;
} Kernel;

/* The tiles are as large as the registers allow: 24 sums in 32 registers, and 12 in 16. */
#define NAME(name) name##_avx512
#define TARGET "avx512f"
#define Vector __m512
#define ROWS_PER_VECTOR 4
#define TILE_OUTPUTS 8
#define BROADCAST(group) _mm512_broadcast_f32x4(_mm_loadu_ps(group))
#define MULTIPLY_ADD _mm512_fmadd_ps
#include "tile.h"

#define NAME(name) name##_avx2
#define TARGET "avx2,fma"
#define Vector __m256
#define ROWS_PER_VECTOR 2
#define TILE_OUTPUTS 4
#define BROADCAST(group) _mm256_broadcast_ps((const __m128 *)(group))
#define MULTIPLY_ADD _mm256_fmadd_ps
#include "tile.h"

typedef struct {
    const Product *product;
    const Kernel *kernel;
    const float *packed_rows;
    Py_ssize_t outputs, tasks;
    int reads_far_apart;
} Plan;

static Py_ssize_t divide_up(Py_ssize_t count, Py_ssize_t size) { return (count + size - 1) / size; }

/* Copies the rows into the order in which tiles read them. Zeros fill the last tile's last vector. */
static void pack_rows(const Product *product, Py_ssize_t rows_per_vector, float *packed) {
    for (Py_ssize_t first = 0; first < product->row_count; first += TILE_VECTORS * rows_per_vector) {
        const Py_ssize_t vectors = Py_MIN(divide_up(product->row_count - first, rows_per_vector), TILE_VECTORS);
        for (Py_ssize_t input = 0; input < product->inputs; input += GROUP) {
            for (Py_ssize_t row = first; row < first + vectors * rows_per_vector; row++) {
                if (row < product->row_count)
                    memcpy(packed, product->rows + row * product->inputs + input, GROUP * sizeof(float));
                else
                    memset(packed, 0, GROUP * sizeof(float));
                packed += GROUP;
            }
        }
    }
}

/* An output's weights. The outputs are counted through all the matrices. */
static const float *weights_of(const Product *product, Py_ssize_t output) {
    const float *matrix = product->matrices[output / product->outputs_per_matrix];
    return matrix + output % product->outputs_per_matrix * product->inputs;
}

static Tile new_tile(const Plan *plan) {
    return (Tile){
        .inputs = plan->product->inputs,
        .spacing = 1,
        .result_width = plan->outputs,
        .adds_to_result = plan->product->adds_to_result,
    };
}

/* Computes the rows from `first_row` up to `end_row`, for the outputs from `first_output` up to `end_output`. */
static void multiply_block(const Plan *plan, Py_ssize_t first_row, Py_ssize_t end_row, Py_ssize_t first_output,
                           Py_ssize_t end_output) {
    const Product *product = plan->product;
    const Py_ssize_t tile_outputs = plan->kernel->tile_outputs;
    const Py_ssize_t tile_rows = TILE_VECTORS * plan->kernel->rows_per_vector;
    Tile tile = new_tile(plan);
    /* The tiles that share their weights also share the prefetching of the next ones, so memory is never idle. */
    tile.ahead_step = GROUP * sizeof(float) / divide_up(end_row - first_row, tile_rows);

    for (Py_ssize_t output = first_output; output < end_output; output += tile_outputs) {
        const Py_ssize_t next_output = Py_MIN(output + tile_outputs, end_output - tile_outputs);
        tile.weights = weights_of(product, output);
        tile.ahead = (const char *)weights_of(product, next_output);
        for (Py_ssize_t row = first_row; row < end_row; row += tile_rows) {
            tile.rows = Py_MIN(end_row - row, tile_rows);
            tile.packed_rows = plan->packed_rows + row * product->inputs;
            tile.result = product->result + row * plan->outputs + output;
            plan->kernel->multiply_tile(&tile);
            tile.ahead += tile.ahead_step * (product->inputs / GROUP);
        }
    }
}

/* Computes `FEW_ROWS` or fewer, for the outputs from `first_output` up to `end_output`.
 *
 * A tile's outputs lie far apart here, and the next tile has the neighbour of each. So the weights are read in a
 * few long streams, which memory delivers faster than many short ones.
 */
static void multiply_far_apart(const Plan *plan, Py_ssize_t first_output, Py_ssize_t end_output) {
    const Product *product = plan->product;
    Tile tile = new_tile(plan);
    tile.rows = product->row_count;
    tile.packed_rows = plan->packed_rows;
    tile.ahead_step = GROUP * sizeof(float);

    while (first_output < end_output) {
        /* A tile's outputs must all be in one matrix. */
        const Py_ssize_t left_in_matrix = product->outputs_per_matrix - first_output % product->outputs_per_matrix;
        const Py_ssize_t outputs = Py_MIN(end_output - first_output, left_in_matrix);
        tile.spacing = outputs / plan->kernel->tile_outputs;
        for (Py_ssize_t output = first_output; output < first_output + tile.spacing; output++) {
            tile.weights = weights_of(product, output);
            tile.ahead = (const char *)tile.weights + STREAM_AHEAD_BYTES;
            tile.result = product->result + output;
            plan->kernel->multiply_tile(&tile);
        }
        first_output += outputs;
    }
}

/* One task: all rows, for a share of the outputs. */
static void multiply_share(const void *context, Py_ssize_t share, int thread) {
    const Plan *plan = context;
    const Py_ssize_t tile_outputs = plan->kernel->tile_outputs;
    const Py_ssize_t tiles = plan->outputs / tile_outputs;
    const Py_ssize_t first_output = tiles * share / plan->tasks * tile_outputs;
    const Py_ssize_t end_output = tiles * (share + 1) / plan->tasks * tile_outputs;
    if (plan->reads_far_apart) {
        multiply_far_apart(plan, first_output, end_output);
        return;
    }

    const Py_ssize_t rows = plan->product->row_count;
    const Py_ssize_t tile_rows = TILE_VECTORS * plan->kernel->rows_per_vector;
    const Py_ssize_t blocks = divide_up(rows * plan->product->inputs * sizeof(float), BLOCK_BYTES);
    const Py_ssize_t block_rows = divide_up(rows, blocks * tile_rows) * tile_rows;
    for (Py_ssize_t row = 0; row < rows; row += block_rows)
        multiply_block(plan, row, Py_MIN(row + block_rows, rows), first_output, end_output);
}

void multiply(const Processor *processor, const Product *product, float *scratch) {
    const Plan plan = {
        .product = product,
        .kernel = processor->has_avx512 ? &kernel_avx512 : &kernel_avx2,
        .packed_rows = scratch,
        .outputs = product->matrix_count * product->outputs_per_matrix,
        .tasks = processor->threads * TASKS_PER_THREAD,
        /* The gain has been measured only for AVX2's four streams. */
        .reads_far_apart = product->row_count <= FEW_ROWS && !processor->has_avx512,
    };
    const double multiplications = (double)product->row_count * product->inputs * plan.outputs;
    pack_rows(product, plan.kernel->rows_per_vector, scratch);
    run_tasks(processor, multiply_share, &plan, plan.tasks, multiplications);
}
