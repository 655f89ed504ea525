/* Applies a trie to bytes or to text.
 *
 * `step` is the whole algorithm, and the rest is for speed. A large trie does not fit the cache,
 * and each step of a walk needs the slot before it, so one walk mostly waits for memory. Long
 * input is therefore done a block at a time, in two passes:
 *
 * 1. `match_ahead` runs 32 walks by turns (a "lane" is one of them), each in its own part of the
 *    block. While one waits for its slot, the others work. They note the matches that they find.
 * 2. `follow_matches` goes from match to match, from the true start, and writes the output.
 *
 * The longest match at a position does not depend on what came before it, so a noted match is
 * always right. A walk that starts inside a morpheme only notes some that are never used. Where
 * the true parse reaches a position without a note, `step` is called, so the result is the same. */
#include <stdlib.h>

#include "rewriter.h"

/* Rewrites what starts at `in`, and returns how many bytes that took. `*out` has room for any target. */
static inline size_t step(const Rewriter *rewriter, const uint8_t *in, size_t size, uint8_t **out) {
    size_t length;
    uint32_t target = longest_match(rewriter, in, size, &length);
    if (target) {
        const uint8_t *string = rewriter->targets + target;
        size_t written = string_size(string);
        memcpy(*out, string + 2, SLACK);
        if (written > SLACK) memcpy(*out, string + 2, written);
        *out += written;
    } else if (rewriter->invalid[*in]) {
        while (length < 4 && length < size && (in[length] & 0xC0) == 0x80) length++;
        *(*out)++ = 0xFF;
    } else {
        *(*out)++ = *in;
    }
    return length;
}

#define LANES 32
#define BLOCK 16384
#define FEWEST_BYTES_FOR_LANES 1024
/* A match is a slot's target bits, with the position where the match ends in the low ones. */
#define TARGET_BITS (~(uint64_t)0 << 36)
#define MATCH_END(match) ((uint32_t)(match))

/* `a < b ? yes : no` without a branch, which would be mispredicted once for every morpheme. */
static inline uint64_t if_below(uint64_t a, uint64_t b, uint64_t yes, uint64_t no) {
#if defined(__GNUC__) && defined(__x86_64__)
    __asm__("cmp %2, %1; cmovb %3, %0" : "+r"(no) : "r"(a), "re"(b), "r"(yes) : "cc");
    return no;
#else
    return no ^ ((no ^ yes) & (0 - (uint64_t)(a < b)));
#endif
}

/* The first pass, over [0, size). `matches[i]` becomes the longest match at i, or 0 where no walk
 * started one. A byte that starts no rule is a match of one byte with the target 0. */
static void match_ahead(const Rewriter *rewriter, const uint8_t *in, uint32_t size, uint64_t *matches) {
    const uint64_t *slots = rewriter->slots, root = rewriter->root;
    struct Lane {
        uint64_t best; /* the longest match so far from `start` */
        /* The walk reads `slot` next, for the byte at `at`, and expects `label`. Its part ends at `stop`. */
        uint32_t start, at, slot, label, stop;
    } lanes[LANES], *end = lanes + LANES;
    memset(matches, 0, size * sizeof(uint64_t));
    for (uint32_t i = 0; i < LANES; i++) {
        uint32_t start = size * i / LANES;
        lanes[i] = (struct Lane){start + 1, start, start, (uint32_t)root + in[start], in[start] + 1u, size * (i + 1) / LANES};
    }
    while (end > lanes) {
        for (struct Lane *lane = lanes; lane < end; lane++) {
            uint64_t slot = slots[lane->slot], at = lane->at + 1;
            /* A slot with another label becomes 0: a leaf without a rule. */
            slot = if_below(SLOT_LABEL(slot) ^ lane->label, 1, slot, 0);
            /* If a rule ends here, it is the longest so far. */
            uint64_t best = if_below(slot, (uint64_t)1 << 36, lane->best, (slot & TARGET_BITS) | at);
            uint64_t base = SLOT_BASE(slot), start = lane->start;
            matches[start] = best;
            /* At a leaf the match is final, and the walk starts again at the root, after it. */
            start = if_below(base, 1, MATCH_END(best), start);
            at = if_below(base, 1, start, at);
            lane->best = if_below(base, 1, start + 1, best);
            lane->start = (uint32_t)start;
            lane->at = (uint32_t)at;
            lane->label = in[at] + 1u;
            lane->slot = (uint32_t)(if_below(base, 1, root, base) + in[at]);
            /* These arrive while the other walks take their turns. */
            PREFETCH(slots + lane->slot);
            PREFETCH(rewriter->targets + SLOT_TARGET(slot));
            /* A finished walk is replaced by the last one. */
            if (start >= lane->stop) *lane = *--end;
        }
    }
}

/* The second pass. Writes out the matches from `at` on, and returns where it stopped. It leaves to `step`
 * a position without a note, a match that runs into the next piece, a target over 8 bytes and a broken code. */
static ALWAYS_INLINE size_t follow_matches(const Rewriter *rewriter, const uint8_t *in, const uint64_t *matches, size_t at,
                                           size_t stop, size_t piece_end, uint8_t **out, Applied **steps) {
    const uint8_t *targets = rewriter->targets;
    uint8_t *write = *out;
    while (at < stop) {
        uint64_t match = matches[at];
        const uint8_t *string = targets + SLOT_TARGET(match);
        size_t written = string_size(string), copied = !written;
        if (!match || MATCH_END(match) > piece_end || written > 8 || (copied & rewriter->invalid[in[at]])) break;
        memcpy(write, string + 2, 8);
        write[!copied * 8] = in[at]; /* lands past a target, or is the byte that started no rule */
        write += written + copied;
        if (steps) *(*steps)++ = (Applied){(uint16_t)(MATCH_END(match) - at), (uint16_t)(written + copied)};
        at = MATCH_END(match);
    }
    *out = write;
    return at;
}

/* Inlined twice, so that rewriting without `steps` does not pay for them. */
static ALWAYS_INLINE Status rewrite_all(const Rewriter *rewriter, const uint8_t *in, int64_t *ends, size_t pieces, Buffer *out,
                                        Applied **steps) {
    size_t size = pieces ? (size_t)ends[pieces - 1] : 0, at = 0, block = 0, block_end = 0;
    /* The walks read ahead without checking, so they stay this far from the end. */
    size_t margin = rewriter->longest_source + 2;
    uint64_t *matches = NULL;
    if (rewriter->outgrows_cache && size >= margin + FEWEST_BYTES_FOR_LANES) matches = malloc(BLOCK * sizeof(uint64_t));
    for (size_t piece = 0; piece < pieces; ends[piece++] = (int64_t)out->size) {
        for (size_t end = (size_t)ends[piece]; at < end;) {
            if (matches && at >= block_end && size - at >= margin + FEWEST_BYTES_FOR_LANES) {
                block = at;
                block_end = size - at - margin > BLOCK ? at + BLOCK : size - margin;
                match_ahead(rewriter, in + block, (uint32_t)(block_end - block), matches);
            }
            /* Room for the output is reserved once for up to 1,024 bytes of input, not at each step. */
            size_t stop = end - at > 1024 ? at + 1024 : end;
            if (at < block_end && block_end < stop) stop = block_end;
            if (!buffer_reserve(out, 16 * 1024 + 2 * MAX_RULE_BYTES)) {
                free(matches);
                return NO_MEMORY;
            }
            uint8_t *write = out->data + out->size;
            const uint8_t *limit = out->data + out->capacity - SLACK - MAX_RULE_BYTES - 8 * (stop - at);
            while (at < stop && write < limit) {
                if (at < block_end)
                    at = block + follow_matches(rewriter, in + block, matches, at - block, stop - block, end - block, &write, steps);
                if (at >= stop) break;
                const uint8_t *before = write;
                size_t taken = step(rewriter, in + at, end - at, &write);
                if (steps) *(*steps)++ = (Applied){(uint16_t)taken, (uint16_t)(write - before)};
                at += taken;
            }
            out->size = (size_t)(write - out->data);
        }
    }
    free(matches);
    return OK;
}

/* Rewrites consecutive pieces of `in`, each on its own, and moves each of `ends` to its place in `out`. */
Status rewrite_pieces(const Rewriter *rewriter, const uint8_t *in, int64_t *ends, size_t pieces, Buffer *out) {
    return rewrite_all(rewriter, in, ends, pieces, out, NULL);
}

/* The same, and notes each step. `steps` has room for one for each byte of `in`. */
Status rewrite_in_steps(const Rewriter *rewriter, const uint8_t *in, int64_t *ends, size_t pieces, Buffer *out, Applied *steps) {
    return rewrite_all(rewriter, in, ends, pieces, out, &steps);
}

Status rewrite(const Rewriter *rewriter, const uint8_t *in, size_t size, Buffer *out) {
    int64_t end = (int64_t)size;
    return rewrite_pieces(rewriter, in, &end, 1, out);
}

/* As `rewrite`; `spans` gets, for each output byte, the start and end of its input as two int64. */
Status rewrite_traced(const Rewriter *rewriter, const uint8_t *in, size_t size, Buffer *out, Buffer *spans) {
    for (size_t at = 0; at < size;) {
        if (!buffer_reserve(out, MAX_RULE_BYTES)) return NO_MEMORY;
        uint8_t *write = out->data + out->size;
        int64_t span[2] = {(int64_t)at};
        span[1] = (int64_t)(at += step(rewriter, in + at, size - at, &write));
        for (; out->data + out->size < write; out->size++)
            if (!buffer_append(spans, span, sizeof span)) return NO_MEMORY;
    }
    return OK;
}

static int may_continue(const Rewriter *rewriter, const uint8_t *in, size_t size) {
    uint32_t base = rewriter->root;
    for (size_t i = 0; i < size; i++) {
        uint64_t slot = rewriter->slots[base + in[i]];
        if (SLOT_LABEL(slot) != in[i] + 1u) return 0;
        base = SLOT_BASE(slot);
    }
    return base != 0;
}

/* How many leading bytes rewrite the same whatever follows. */
size_t settled_size(const Rewriter *rewriter, const uint8_t *in, size_t size) {
    uint8_t discarded[MAX_RULE_BYTES + SLACK];
    size_t at = 0;
    while (at < size && !may_continue(rewriter, in + at, size - at)) {
        uint8_t *write = discarded;
        size_t length = step(rewriter, in + at, size - at, &write);
        if (rewriter->invalid[in[at]] && length < 4 && at + length == size) break;
        at += length;
    }
    return at;
}

static inline size_t put_utf8(uint32_t point, uint8_t *out) {
    size_t size = point < 0x80 ? 1 : point < 0x800 ? 2 : point < 0x10000 ? 3 : 4;
    for (size_t i = size - 1; i; i--, point >>= 6) out[i] = 0x80 | (point & 0x3F);
    out[0] = (uint8_t)(size == 1 ? point : 0xF00 >> size | point);
    return size;
}

static inline int is_surrogate(uint32_t point) { return point >> 11 == 0xD800 >> 11; }

/* Each entry is up to 7 output bytes and then their count; a count of 0 sends the character to the trie. */
Status index_characters(Rewriter *rewriter) {
    if (!(rewriter->characters = calloc(0x10000, sizeof(uint64_t)))) return NO_MEMORY;
    for (uint32_t point = 0; point < 0x10000; point++) {
        uint8_t utf8[4], *entry = (uint8_t *)(rewriter->characters + point);
        size_t length, size = put_utf8(point, utf8);
        uint32_t target = longest_match(rewriter, utf8, size, &length);
        if (target) size = string_size(rewriter->targets + target);
        if (size > 7 || is_surrogate(point)) continue;
        memcpy(entry, target ? rewriter->targets + target + 2 : utf8, size);
        entry[7] = (uint8_t)size;
    }
    return OK;
}

Status append_utf8(const void *text, int width, size_t length, Buffer *out) {
    if (!buffer_reserve(out, length * (width == 1 ? 2 : width == 2 ? 3 : 4))) return NO_MEMORY;
    uint8_t *write = out->data + out->size;
    for (size_t i = 0; i < length; i++) {
        uint32_t point = point_at(text, width, i);
        if (is_surrogate(point)) return SURROGATE;
        write += put_utf8(point, write);
    }
    out->size = (size_t)(write - out->data);
    return OK;
}

/* Rewrites the UTF-8 form of `length` code points of `width` bytes each. */
Status rewrite_text(const Rewriter *rewriter, const void *text, int width, size_t length, Buffer *scratch, Buffer *out) {
    const uint64_t *characters = rewriter->characters;
    if (!characters) {
        scratch->size = 0;
        Status status = append_utf8(text, width, length, scratch);
        return status ? status : rewrite(rewriter, scratch->data, scratch->size, out);
    }
    for (size_t i = 0; i < length;) {
        size_t stop = length - i > 1024 ? i + 1024 : length;
        if (!buffer_reserve(out, 8 * 1024 + MAX_RULE_BYTES)) return NO_MEMORY;
        uint8_t *write = out->data + out->size, utf8[4];
        uint32_t point = 0;
        for (; i < stop; i++) {
            if ((point = point_at(text, width, i)) > 0xFFFF) break;
            const uint8_t *entry = (const uint8_t *)(characters + point);
            size_t written = entry[7];
            if (!written) break;
            memcpy(write, entry, 8);
            write += written;
        }
        out->size = (size_t)(write - out->data);
        if (i == stop) continue;
        if (is_surrogate(point)) return SURROGATE;
        for (size_t at = 0, size = put_utf8(point, utf8); at < size;) at += step(rewriter, utf8 + at, size - at, &write);
        out->size = (size_t)(write - out->data);
        i++;
    }
    return OK;
}
