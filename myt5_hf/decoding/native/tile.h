/* The inner loop of `products.c`, which includes this file once for each instruction set.
 *
 * It expects NAME(), TARGET, Vector, ROWS_PER_VECTOR, TILE_OUTPUTS, BROADCAST() and MULTIPLY_ADD(),
 * and undefines them at its end.
 */

/* `vectors` is a constant wherever this is inlined. With that, and with unrolled loops, all sums stay in registers. */
__attribute__((target(TARGET), always_inline)) static inline void NAME(multiply_vectors)(const Tile *tile,
                                                                                         const int vectors) {
    const Py_ssize_t inputs = tile->inputs;
    const Py_ssize_t weights_stride = tile->spacing * inputs;
    const Vector *packed = (const Vector *)tile->packed_rows;
    const char *ahead = tile->ahead;
    Vector sums[TILE_OUTPUTS][TILE_VECTORS] = {0};

    for (Py_ssize_t input = 0; input < inputs; input += GROUP) {
        /* A cache line lasts for four steps. So each step prefetches for a quarter of the next outputs, in turn. */
        const size_t turn = (size_t)input / GROUP % GROUPS_PER_LINE;
        UNROLLED for (int output = 0; output < TILE_OUTPUTS; output += GROUPS_PER_LINE)
            __builtin_prefetch(ahead + (output + turn) * weights_stride * sizeof(float), 0, INTO_SECOND_CACHE);
        ahead += tile->ahead_step;

        Vector rows[TILE_VECTORS];
        UNROLLED for (int vector = 0; vector < vectors; vector++) {
            Vector loaded = *packed++;
            __asm__("" : "+v"(loaded)); /* keeps it in a register; GCC would load it again for each output */
            rows[vector] = loaded;
        }
        UNROLLED for (int output = 0; output < TILE_OUTPUTS; output++) {
            Vector weights = BROADCAST(tile->weights + output * weights_stride + input);
            UNROLLED for (int vector = 0; vector < vectors; vector++)
                sums[output][vector] = MULTIPLY_ADD(rows[vector], weights, sums[output][vector]);
        }
    }

    /* A row has a sum for each place in a group. Together they are its result. */
    union {
        Vector by_vector[TILE_VECTORS];
        float by_row[TILE_VECTORS * ROWS_PER_VECTOR][GROUP];
    } stored[TILE_OUTPUTS];
    UNROLLED for (int output = 0; output < TILE_OUTPUTS; output++)
        UNROLLED for (int vector = 0; vector < vectors; vector++)
            stored[output].by_vector[vector] = sums[output][vector];
    for (Py_ssize_t row = 0; row < tile->rows; row++) {
        for (int output = 0; output < TILE_OUTPUTS; output++) {
            float *result = tile->result + row * tile->result_width + output * tile->spacing;
            const float *parts = stored[output].by_row[row];
            const float sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
            *result = tile->adds_to_result ? *result + sum : sum;
        }
    }
}

__attribute__((target(TARGET))) static void NAME(multiply_tile)(const Tile *tile) {
    if (tile->rows <= ROWS_PER_VECTOR)
        NAME(multiply_vectors)(tile, 1);
    else if (tile->rows <= 2 * ROWS_PER_VECTOR)
        NAME(multiply_vectors)(tile, 2);
    else
        NAME(multiply_vectors)(tile, TILE_VECTORS);
}

static const Kernel NAME(kernel) = {NAME(multiply_tile), ROWS_PER_VECTOR, TILE_OUTPUTS};

#undef NAME
#undef TARGET
#undef Vector
#undef ROWS_PER_VECTOR
#undef TILE_OUTPUTS
#undef BROADCAST
#undef MULTIPLY_ADD
