/* What each rule saves under the real longest-match parse: the inner loop of building an inventory. */
#include <stdlib.h>

#include "rewriter.h"

#define LONGEST_CODE 4
#define MAX_LINE_BYTES (1 << 20)

typedef struct {
    uint32_t start, end, rule;
} Match;

typedef struct {
    uint32_t start, base;
} Walk;

typedef struct {
    uint32_t end, cost;
} Step;

typedef struct {
    Step best, second; /* the two longest steps that have a code, or copy a byte */
    int32_t rest;      /* the encoded length of the line from here on */
    int32_t on_path;
} Position;

/* Every match of every rule, shorter ones first. All positions go one byte deeper at a time, so that their
 * reads from the trie overlap. A rule's target is its index, as a uint32. */
static Status find_matches(const Rewriter *rewriter, const uint8_t *in, uint32_t size, Walk *walks, Buffer *found) {
    uint32_t live = size;
    found->size = 0;
    for (uint32_t i = 0; i < size; i++) walks[i] = (Walk){i, rewriter->root};
    for (uint32_t depth = 0; live; depth++) {
        if (!buffer_reserve(found, (live + 1) * sizeof(Match))) return NO_MEMORY;
        Match *match = (Match *)(found->data + found->size);
        uint32_t kept = 0;
        for (uint32_t i = 0; i < live; i++) {
            uint32_t start = walks[i].start, byte = in[start + depth], end = start + depth + 1;
            uint64_t slot = rewriter->slots[walks[i].base + byte];
            slot &= 0 - (uint64_t)(SLOT_LABEL(slot) == byte + 1);
            *match = (Match){start, end, SLOT_TARGET(slot)};
            match += SLOT_TARGET(slot) != 0;
            walks[kept] = (Walk){start, SLOT_BASE(slot)};
            kept += (SLOT_BASE(slot) != 0) & (end < size);
        }
        found->size = (size_t)((uint8_t *)match - found->data);
        live = kept;
    }
    Match *matches = (Match *)found->data;
    for (size_t i = 0; i < found->size / sizeof(Match); i++)
        memcpy(&matches[i].rule, rewriter->targets + matches[i].rule + 2, sizeof(uint32_t));
    return OK;
}

static Status parse(const Match *matches, size_t count, const uint8_t *code_lengths, size_t rules, Position *positions,
                    uint32_t size) {
    for (uint32_t i = 0; i <= size; i++) positions[i] = (Position){.best = {i + 1, 1}};
    for (size_t i = 0; i < count; i++) {
        if (matches[i].rule >= rules) return BAD_TABLE;
        if (i + 16 < count && matches[i + 16].rule < rules) PREFETCH(code_lengths + matches[i + 16].rule);
        Position *position = positions + matches[i].start;
        if (!code_lengths[matches[i].rule]) continue;
        position->second = position->best;
        position->best = (Step){matches[i].end, code_lengths[matches[i].rule]};
    }
    for (uint32_t i = size; i--;) positions[i].rest = (int32_t)positions[i].best.cost + positions[positions[i].best.end].rest;
    for (uint32_t i = 0; i < size; i = positions[i].best.end) positions[i].on_path = 1;
    return OK;
}

static void add_savings(Match *matches, size_t count, const uint8_t *code_lengths, const Position *positions,
                        float weight, Tally *tallies) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        const Position *position = positions + matches[i].start;
        matches[kept] = matches[i];
        kept += position->on_path & (matches[i].end >= position->best.end);
    }
    for (size_t i = 0; i < kept; i++) PREFETCH(tallies + matches[i].rule);
    for (size_t i = 0; i < kept; i++) {
        const Position *position = positions + matches[i].start;
        Step other = code_lengths[matches[i].rule] ? position->second : position->best;
        int32_t bytes = (int32_t)other.cost + positions[other.end].rest - LONGEST_CODE - positions[matches[i].end].rest;
        Tally *tally = tallies + matches[i].rule;
        float saved = (float)bytes * weight;
        tally->saved += saved;
        tally->uses += weight;
        tally->largest = saved > tally->largest ? saved : tally->largest;
    }
}

Status tally_savings(const Rewriter *rewriter, const uint8_t *text, size_t size, const uint8_t *code_lengths,
                     const float *line_weights, size_t lines, Tally *tallies, size_t rules, double *length) {
    Buffer found = {0}, walks = {0}, positions = {0};
    Status status = OK;
    *length = 0;
    for (size_t start = 0, line = 0; !status && start < size && line < lines; line++) {
        const uint8_t *in = text + start, *newline = memchr(in, '\n', size - start);
        size_t count = newline ? (size_t)(newline - in) : size - start;
        start += count + 1;
        if (count > MAX_LINE_BYTES) status = TOO_LARGE;
        else if (!buffer_reserve(&walks, count * sizeof(Walk)) || !buffer_reserve(&positions, (count + 1) * sizeof(Position)))
            status = NO_MEMORY;
        else status = find_matches(rewriter, in, (uint32_t)count, (Walk *)walks.data, &found);
        Match *matches = (Match *)found.data;
        Position *parsed = (Position *)positions.data;
        if (!status) status = parse(matches, found.size / sizeof(Match), code_lengths, rules, parsed, (uint32_t)count);
        if (status) break;
        *length += (double)parsed[0].rest * line_weights[line];
        if (tallies) add_savings(matches, found.size / sizeof(Match), code_lengths, parsed, line_weights[line], tallies);
    }
    free(found.data);
    free(walks.data);
    free(positions.data);
    return status;
}
