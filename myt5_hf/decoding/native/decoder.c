/* The layers of T5's decoder. Start at `run_pass`, at the end. */
#include "decoder.h"

#include <immintrin.h>
#include <math.h>
#include <stdint.h>

/* Attention adds up its values in runs of this length, as rounding errors would grow in one long sum. */
#define KEYS_PER_SUM 128

/* What a pass works on. Each buffer but the last has a row for each token. */
typedef struct {
    const Processor *processor;
    const Model *model;
    const Pass *pass;
    Py_ssize_t tokens, layer, most_keys;
    float *packed_rows, *normed, *projected, *hidden;
    float *scores; /* `most_keys` for each thread */
} Work;

/* Arithmetic */

/* e^x for x <= 0, to about one unit in the last place. Unlike `expf`, the compiler can vectorise it. */
static inline float exp_of_negative(float x) {
    /* e^x = 2^n * e^r, where n is x / ln 2, rounded. Adding 1.5 * 2^23 rounds it, and leaves it in the low bits. */
    const float rounder = 12582912.0f;
    const float shifted = x * 1.44269504f + rounder;
    const float n = shifted - rounder;
    const float r = x - n * 0.693359375f + n * 2.12194440e-4f; /* ln 2 in two parts, so that r is exact */
    const float tail = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
    const float series = 1 + r * (1 + r * (1.0f / 2 + r * (1.0f / 6 + r * tail)));

    uint32_t bits;
    float power_of_two;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 127) << 23;
    memcpy(&power_of_two, &bits, sizeof bits);
    /* A smaller result counts for nothing, and would lead to subnormal numbers, which are slow. NaN stays NaN. */
    return x < -60 ? 0 : series * power_of_two;
}

/* transformers' `gelu_new`, through (1 + tanh(u)) / 2 = sigmoid(2u). */
static inline float gelu(float x) {
    const float twice_u = 1.59576912f * (x + 0.044715f * x * x * x); /* the factor is 2 * sqrt(2 / pi) */
    const float power = exp_of_negative(-fabsf(twice_u));
    return x * (twice_u < 0 ? power : 1) / (1 + power);
}

/* `width` is a multiple of 8. */
static inline float dot(const float *left, const float *right, Py_ssize_t width) {
    __m256 eight = _mm256_setzero_ps();
    for (Py_ssize_t index = 0; index < width; index += 8)
        eight = _mm256_fmadd_ps(_mm256_loadu_ps(left + index), _mm256_loadu_ps(right + index), eight);
    const __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    const __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
}

/* T5's RMS norm of the states, times `scale`, into `normed`. */
static void norm(const Work *work, const float *weights, float scale) {
    const Py_ssize_t width = work->model->width;
    for (Py_ssize_t token = 0; token < work->tokens; token++) {
        const float *state = work->pass->states + token * width;
        float *normed = work->normed + token * width;
        const float factor = scale / sqrtf(dot(state, state, width) / width + work->model->epsilon);
        for (Py_ssize_t index = 0; index < width; index++) normed[index] = state[index] * factor * weights[index];
    }
}

/* Multiplies `normed` with so many matrices, each of which has so many outputs. */
static void project(const Work *work, const float *const *matrices, int count, Py_ssize_t outputs, float *result) {
    const Product product = {work->normed, work->tokens, work->model->width, matrices, count, outputs, result, 0};
    multiply(work->processor, &product, work->packed_rows);
}

/* Multiplies `hidden`, which has this width, with a matrix, and adds the result to the states. */
static void add_to_states(const Work *work, const float *matrix, Py_ssize_t width) {
    const Product product = {work->hidden, work->tokens, width, &matrix, 1, work->model->width, work->pass->states, 1};
    multiply(work->processor, &product, work->packed_rows);
}

/* Attention */

static float *keys_of(const KeysAndValues *tensor, Py_ssize_t layer, Py_ssize_t row, Py_ssize_t head) {
    return tensor->start + layer * tensor->layer_stride + row * tensor->row_stride + head * tensor->head_stride;
}

/* One head's keys and values, and what one query needs to attend to them. */
typedef struct {
    const float *query, *keys, *values;
    Py_ssize_t length;
    const float *bias_by_distance; /* the last key is at the distance 0; NULL in cross-attention */
    float *scores, *result;
} Attention;

__attribute__((always_inline)) static inline void attend_at_width(const Attention *attention, Py_ssize_t width) {
    const Py_ssize_t length = attention->length;
    float *restrict scores = attention->scores;
    float highest = -INFINITY;
    for (Py_ssize_t key = 0; key < length; key++) {
        float score = dot(attention->query, attention->keys + key * width, width);
        if (attention->bias_by_distance) score += attention->bias_by_distance[length - 1 - key];
        if (score > highest) highest = score;
        scores[key] = score;
    }

    float total = 0;
#pragma omp simd reduction(+ : total)
    for (Py_ssize_t key = 0; key < length; key++) {
        scores[key] = exp_of_negative(scores[key] - highest);
        total += scores[key];
    }

    float *restrict result = attention->result;
    memset(result, 0, width * sizeof(float));
    for (Py_ssize_t first = 0; first < length; first += KEYS_PER_SUM) {
        float sums[width];
        memset(sums, 0, sizeof sums);
        for (Py_ssize_t key = first; key < Py_MIN(first + KEYS_PER_SUM, length); key++) {
            const float *value = attention->values + key * width;
            for (Py_ssize_t index = 0; index < width; index++) sums[index] += scores[key] * value[index];
        }
        for (Py_ssize_t index = 0; index < width; index++) result[index] += sums[index] / total;
    }
}

/* Nearly every T5 has heads of width 64. With a constant, the compiler keeps the query and the sums in registers. */
static void attend(const Attention *attention, Py_ssize_t width) {
    if (width == 64)
        attend_at_width(attention, 64);
    else
        attend_at_width(attention, width);
}

/* One task: a head of a row. Each token writes its key and value to the cache, and reads the cache up to there. */
static void attend_to_output(const void *context, Py_ssize_t task, int thread) {
    const Work *work = context;
    const Pass *pass = work->pass;
    const Py_ssize_t width = work->model->head_width;
    const Py_ssize_t all_heads = work->model->heads * width;
    const Py_ssize_t row = task / work->model->heads;
    const Py_ssize_t head = task % work->model->heads;
    float *keys = keys_of(&pass->cache, work->layer, row, head);
    float *values = keys + pass->cache.values_offset;
    Attention attention = {.keys = keys, .values = values, .scores = work->scores + thread * work->most_keys};
    attention.bias_by_distance = pass->bias_by_distance + head * pass->bias_stride;

    for (Py_ssize_t offset = 0; offset < pass->count; offset++) {
        const Py_ssize_t token = row * pass->count + offset;
        const Py_ssize_t position = pass->starts[row] + offset;
        const float *query = work->projected + token * 3 * all_heads + head * width;
        memcpy(keys + position * width, query + all_heads, width * sizeof(float));
        memcpy(values + position * width, query + 2 * all_heads, width * sizeof(float));

        attention.query = query;
        attention.length = position + 1;
        attention.result = work->hidden + token * all_heads + head * width;
        attend(&attention, width);
    }
}

/* One task: a head of an input, for the tokens of all its beams. */
static void attend_to_input(const void *context, Py_ssize_t task, int thread) {
    const Work *work = context;
    const Pass *pass = work->pass;
    const Py_ssize_t width = work->model->head_width;
    const Py_ssize_t input = task / work->model->heads;
    const Py_ssize_t head = task % work->model->heads;
    Attention attention = {.length = pass->source_lengths[input], .scores = work->scores + thread * work->most_keys};
    attention.keys = keys_of(&pass->source, work->layer, input, head);
    attention.values = attention.keys + pass->source.values_offset;

    const Py_ssize_t tokens = pass->beams * pass->count;
    for (Py_ssize_t token = input * tokens; token < (input + 1) * tokens; token++) {
        const Py_ssize_t place = (token * work->model->heads + head) * width;
        attention.query = work->projected + place;
        attention.result = work->hidden + place;
        attend(&attention, width);
    }
}

/* The pass */

/* The feed-forward layer's activation, from `projected` into `hidden`. */
static void activate(const Work *work) {
    const Py_ssize_t width = work->model->dense_width;
    for (Py_ssize_t token = 0; token < work->tokens; token++) {
        float *hidden = work->hidden + token * width;
        if (work->model->is_gated) {
            const float *both = work->projected + token * 2 * width;
            for (Py_ssize_t index = 0; index < width; index++) hidden[index] = gelu(both[index]) * both[width + index];
        } else {
            const float *only = work->projected + token * width;
            for (Py_ssize_t index = 0; index < width; index++) hidden[index] = only[index] < 0 ? 0 : only[index];
        }
    }
}

static void run_layer(const Work *work, const Layer *layer) {
    const Model *model = work->model;
    const Pass *pass = work->pass;
    const Py_ssize_t all_heads = model->heads * model->head_width;
    const double attention_work = 2.0 * work->tokens * all_heads * work->most_keys;

    norm(work, layer->self_norm, 1);
    project(work, layer->self_in, 3, all_heads, work->projected);
    run_tasks(work->processor, attend_to_output, work, pass->rows * model->heads, attention_work);
    add_to_states(work, layer->self_out, all_heads);

    norm(work, layer->cross_norm, 1);
    project(work, &layer->cross_in, 1, all_heads, work->projected);
    run_tasks(work->processor, attend_to_input, work, pass->rows / pass->beams * model->heads, attention_work);
    add_to_states(work, layer->cross_out, all_heads);

    norm(work, layer->dense_norm, 1);
    project(work, layer->dense_in, model->is_gated ? 2 : 1, model->dense_width, work->projected);
    activate(work);
    add_to_states(work, layer->dense_out, model->dense_width);
}

static float *allocate(Py_ssize_t count) {
    void *memory;
    return posix_memalign(&memory, LINE_BYTES, count * sizeof(float)) ? NULL : memory;
}

int run_product(const Processor *processor, const Product *product) {
    float *scratch = allocate((product->row_count + SPARE_ROWS) * product->inputs);
    if (!scratch) return -1;
    multiply(processor, product, scratch);
    free(scratch);
    return 0;
}

int run_pass(const Processor *processor, const Model *model, const Pass *pass) {
    Work work = {.processor = processor, .model = model, .pass = pass, .tokens = pass->rows * pass->count};
    for (Py_ssize_t row = 0; row < pass->rows; row++) {
        work.most_keys = Py_MAX(work.most_keys, pass->starts[row] + pass->count);
        work.most_keys = Py_MAX(work.most_keys, pass->source_lengths[row / pass->beams]);
    }
    const Py_ssize_t all_heads = model->heads * model->head_width;
    const Py_ssize_t hidden_width = Py_MAX(all_heads, model->dense_width);
    work.packed_rows = allocate((work.tokens + SPARE_ROWS) * Py_MAX(model->width, hidden_width));
    work.normed = allocate(work.tokens * model->width);
    work.projected = allocate(work.tokens * Py_MAX(3 * all_heads, 2 * model->dense_width));
    work.hidden = allocate(work.tokens * hidden_width);
    work.scores = allocate(processor->threads * work.most_keys);

    const int has_memory = work.packed_rows && work.normed && work.projected && work.hidden && work.scores;
    if (has_memory) {
        for (work.layer = 0; work.layer < model->layer_count; work.layer++)
            run_layer(&work, &model->layers[work.layer]);
        norm(&work, model->final_norm, model->output_scale);
        project(&work, &model->head, 1, model->vocabulary, pass->logits);
    }
    free(work.packed_rows);
    free(work.normed);
    free(work.projected);
    free(work.hidden);
    free(work.scores);
    return has_memory ? 0 : -1;
}
