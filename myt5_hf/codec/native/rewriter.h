/* Longest-match rewriting of bytes. Plain C without Python; ../reference.py is the specification. */
#ifndef MYT5_REWRITER_H
#define MYT5_REWRITER_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define UNK_ID 2
#define BYTE_OFFSET 3
#define FIRST_ADDED_ID (256 + BYTE_OFFSET)
#define MAX_RULE_BYTES 4096
/* Short copies move this many bytes whatever their length, so buffers keep as much to spare. */
#define SLACK 16

#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#else
#define PREFETCH(address) ((void)0)
#define ALWAYS_INLINE inline
#endif

typedef enum { OK, NO_MEMORY, BAD_TABLE, TOO_LARGE, DUPLICATE, SURROGATE } Status;

typedef struct {
    uint8_t *data;
    size_t size, capacity;
} Buffer;

int buffer_grow(Buffer *buffer, size_t extra);

static inline int buffer_reserve(Buffer *buffer, size_t extra) {
    return buffer->capacity - buffer->size >= extra + SLACK || buffer_grow(buffer, extra);
}

static inline int buffer_append(Buffer *buffer, const void *data, size_t size) {
    if (!buffer_reserve(buffer, size)) return 0;
    memcpy(buffer->data + buffer->size, data, size);
    buffer->size += size;
    return 1;
}

/* A table is a run of strings, key and value by turns, each led by its length in two bytes, low first. */
static inline size_t string_size(const uint8_t *string) { return string[0] | (size_t)string[1] << 8; }

typedef struct {
    uint64_t prefix;         /* the source's first 8 bytes, so that sorting seldom reads the table */
    uint32_t source, target; /* offsets of the two strings in the table */
} Entry;

Status table_entries(const uint8_t *table, size_t size, int reverse, Entry **entries, size_t *count);
Status table_scan(const uint8_t *json, size_t size, size_t *position, size_t most_rules, Buffer *table, size_t *count);

/* A double-array trie: all nodes lie in one array of slots, and no node has a list of its children.
 * Each node has a base. Its child for byte b is the slot base + b, if that slot's label is b + 1.
 * No two nodes share a base, so a matching label proves that the slot is this node's child.
 *
 * A slot is 8 bytes, so that a step touches one cache line:
 *   bits  0-8   label   the byte that leads here, plus 1; 0 in a free slot
 *   bits  9-35  base    of this node's children; 0 in a leaf
 *   bits 36-63  target  where in `targets` the output is, if a rule ends here; else 0
 *
 * With the rules "a" and "ab", slot root + 'a' has a target and a base, and slot base + 'b' has a
 * target and base 0. Slots 0 to 255 have no label, so every step from a leaf fails by itself. */
#define SLOT_LABEL(slot) ((unsigned)(slot) & 511)
#define SLOT_BASE(slot) ((uint32_t)((slot) >> 9) & 0x7FFFFFF)
#define SLOT_TARGET(slot) ((uint32_t)((slot) >> 36))

typedef struct {
    uint64_t *slots;
    uint32_t root, longest_source; /* the root's base, and the bytes of the longest rule */
    int outgrows_cache;     /* whether interleaved walks pay (see rewrite.c) */
    uint8_t *targets;       /* strings as in a table; offset 0 means "no rule" */
    uint64_t *characters;   /* if every source is one character: the output for U+0000..U+FFFF, else NULL */
    uint8_t invalid[256];   /* bytes that only a rule may consume */
} Rewriter;

Status rewriter_build(Rewriter *rewriter, const uint8_t *table, size_t size, int reverse, size_t *duplicate);
void rewriter_free(Rewriter *rewriter);

/* The longest rule at `in`: returns its target, or 0, and sets `length` (1 without a rule). */
static inline uint32_t longest_match(const Rewriter *rewriter, const uint8_t *in, size_t size, size_t *length) {
    const uint64_t *slots = rewriter->slots;
    uint32_t base = rewriter->root, target = 0;
    size_t matched = 1;
    for (size_t i = 0; i < size;) {
        uint64_t slot = slots[base + in[i]];
        if (SLOT_LABEL(slot) != in[i++] + 1u) break;
        uint32_t here = SLOT_TARGET(slot);
        matched = here ? i : matched;
        target = here ? here : target;
        base = SLOT_BASE(slot);
    }
    *length = matched;
    return target;
}

/* One rule applied, or one byte copied. */
typedef struct {
    uint16_t taken, written;
} Applied;

Status rewrite(const Rewriter *rewriter, const uint8_t *in, size_t size, Buffer *out);
Status rewrite_pieces(const Rewriter *rewriter, const uint8_t *in, int64_t *ends, size_t pieces, Buffer *out);
Status rewrite_in_steps(const Rewriter *rewriter, const uint8_t *in, int64_t *ends, size_t pieces, Buffer *out, Applied *steps);
Status rewrite_traced(const Rewriter *rewriter, const uint8_t *in, size_t size, Buffer *out, Buffer *spans);
size_t settled_size(const Rewriter *rewriter, const uint8_t *in, size_t size);
Status index_characters(Rewriter *rewriter);
Status rewrite_text(const Rewriter *rewriter, const void *text, int width, size_t length, Buffer *scratch, Buffer *out);

Status append_utf8(const void *text, int width, size_t length, Buffer *out);

static inline uint32_t point_at(const void *text, int width, size_t index) {
    return width == 1 ? ((const uint8_t *)text)[index]
         : width == 2 ? ((const uint16_t *)text)[index]
                      : ((const uint32_t *)text)[index];
}

typedef struct {
    int64_t start, end;
} Span;

/* The current position in the steps of both rewritings, and in the UTF-8 that the first one read. */
typedef struct {
    const uint8_t *utf8;
    const Applied *decomposed, *merged;
} Trail;

typedef struct {
    const void *points;
    int width;
    int64_t origin;
    const uint8_t *kinds; /* by code point; NULL if codes are not to be divided */
    size_t kind_count;
} Text;

void follow_trail(Trail *trail, const Text *text, Span *spans, size_t count);

size_t format_lines(const uint8_t *data, const int64_t *offsets, size_t lines, int hex, int eos, uint8_t *out);
Status parse_lines(const uint8_t *text, size_t size, size_t *position, int hex, Buffer *out, Buffer *ends);
Status decode_pieces(const Rewriter *expand, const Rewriter *compose, Buffer *data, int64_t *ends, size_t pieces);

typedef struct {
    float saved, largest, uses;
} Tally;

Status tally_savings(const Rewriter *rewriter, const uint8_t *text, size_t size, const uint8_t *code_lengths,
                     const float *line_weights, size_t lines, Tally *tallies, size_t rules, double *length);

#endif
