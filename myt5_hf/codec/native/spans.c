/* Traces encoded bytes to their characters. `trace_texts` in ../reference.py is the specification. */
#include "rewriter.h"

enum { LETTER, MARK, SPACE, DIGIT, SYMBOL };
#define BEST_RANK 4

static inline int kind_at(const Text *text, int64_t index) {
    uint32_t point = point_at(text->points, text->width, (size_t)index);
    return point < text->kind_count ? text->kinds[point] : LETTER;
}

static inline int cut_rank(const Text *text, int64_t at, int64_t end) {
    int before = kind_at(text, at - 1), after = kind_at(text, at);
    if (after == MARK) return 0;
    if (after == SPACE && before != SPACE) return at + 1 < end ? 4 : 2;
    if (before == SPACE) return after == SPACE ? 0 : 2;
    return before == SYMBOL || after == SYMBOL || (before == DIGIT) != (after == DIGIT) ? 3 : 1;
}

static void divide(const Text *text, int64_t start, int64_t end, Span *spans, size_t count) {
    size_t found[BEST_RANK + 1] = {0}, wanted = count - 1, seen = 0, taken = 0, filled = 0;
    int rank = BEST_RANK;
    for (int64_t at = start + 1; wanted && at < end; at++) found[cut_rank(text, at, end)]++;
    /* All cuts above `rank` are made, and `wanted` of those at it. */
    for (; rank && found[rank] < wanted; rank--) wanted -= found[rank];
    if (wanted > found[rank]) wanted = found[rank];
    for (int64_t at = start + 1; filled + 1 < count && at < end; at++) {
        int here = cut_rank(text, at, end), chosen = here > rank;
        if (here == rank) {
            chosen = taken < wanted && seen == (2 * taken + 1) * found[rank] / (2 * wanted);
            seen++;
            taken += (size_t)chosen;
        }
        if (!chosen) continue;
        spans[filled++] = (Span){start, at};
        start = at;
    }
    for (; filled < count; start = end) spans[filled++] = (Span){start, end};
}

/* Fills in the spans of one text's `count` encoded bytes, and moves the trail past that text. */
void follow_trail(Trail *trail, const Text *text, Span *spans, size_t count) {
    int64_t characters = 0, first = 0, covered = text->origin < 0 ? 1 : 0;
    size_t unread = 0; /* of what the last step of decomposing wrote, for the characters from `first` */
    for (size_t filled = 0; filled < count;) {
        Applied code = *trail->merged++;
        int64_t start = unread ? first : characters - ((*trail->utf8 & 0xC0) == 0x80);
        while (unread < code.taken) {
            Applied step = *trail->decomposed++;
            first = characters - ((*trail->utf8 & 0xC0) == 0x80);
            for (size_t i = 0; i < step.taken; i++) characters += (*trail->utf8++ & 0xC0) != 0x80;
            unread += step.written;
        }
        unread -= code.taken;
        if (text->kinds) divide(text, covered, characters, spans + filled, code.written);
        else for (size_t i = 0; i < code.written; i++) spans[filled + i] = (Span){start, characters};
        covered = characters;
        filled += code.written;
    }
}
