/* Builds the double-array trie that rewriter.h describes.
 *
 * The rules are sorted by their source, so those below any node are one range of entries. To build
 * a node, its range is split by the next byte, and a base is sought at which the slots of all those
 * bytes are free. The children of different nodes thus fill each other's gaps.
 *
 * Nodes are built depth first, so that the slots of one morpheme lie close together. */
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "rewriter.h"

#define MAX_SLOTS ((size_t)1 << 26)
/* Holes further behind the last used slot are given up: a little memory for a bounded search. */
#define SEARCH_WINDOW 184

typedef struct {
    uint64_t *slots, *used_slots, *used_bases; /* the last two are bit sets */
    size_t capacity, first_free, end; /* searches start at `first_free`; no slot from `end` on is used */
} Layout;

typedef struct {
    uint32_t slot, first, last, depth; /* the entries [first, last) share `depth` bytes */
} Node;

/* On Linux a large trie goes on huge pages, as its random reads would otherwise miss the TLB. */
static void *allocate(size_t size) {
#ifdef MADV_HUGEPAGE
    const size_t huge_page = 2 << 20;
    void *memory;
    if (size > huge_page && !posix_memalign(&memory, huge_page, size)) {
        madvise(memory, size, MADV_HUGEPAGE);
        return memory;
    }
#endif
    return malloc(size);
}

static int resize(uint64_t **words, size_t old_count, size_t count) {
    uint64_t *resized = allocate(count * sizeof(uint64_t));
    if (!resized) return 0;
    if (old_count) memcpy(resized, *words, old_count * sizeof(uint64_t));
    memset(resized + old_count, 0, (count - old_count) * sizeof(uint64_t));
    free(*words);
    *words = resized;
    return 1;
}

/* Leaves room for `nodes` more, and for the 256 slots past any base that a walk may read. */
static inline Status make_room(Layout *layout, size_t nodes) {
    size_t old = layout->capacity;
    if (layout->end + nodes + 1024 <= old) return OK;
    if (layout->end + nodes >= MAX_SLOTS) return TOO_LARGE;
    size_t capacity = (old + old / 4 + nodes + nodes / 64 + 4096) & ~(size_t)63;
    if (!resize(&layout->slots, old, capacity) || !resize(&layout->used_slots, old / 64, capacity / 64) ||
        !resize(&layout->used_bases, old / 64, capacity / 64))
        return NO_MEMORY;
    layout->capacity = capacity;
    return OK;
}

/* Each source adds a node for each byte that it does not share with the one before. */
static size_t count_nodes(const uint8_t *table, const Entry *entries, size_t count) {
    size_t nodes = 0, previous_size = 0;
    const uint8_t *previous = NULL;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *source = table + entries[i].source;
        size_t size = string_size(source), shared = 0;
        while (shared < size && shared < previous_size && source[2 + shared] == previous[2 + shared]) shared++;
        nodes += size - shared;
        previous = source, previous_size = size;
    }
    return nodes;
}

/* The 64 bits of a set that start at `at`. The shift is in two parts, as one by 64 is undefined. */
static inline uint64_t bits_from(const uint64_t *set, size_t at) {
    return set[at / 64] >> at % 64 | set[at / 64 + 1] << 1 << (63 - at % 64);
}

static inline unsigned lowest_zero(uint64_t bits) {
#ifdef __GNUC__
    return (unsigned)__builtin_ctzll(~bits);
#else
    unsigned index = 0;
    while (bits >> index & 1) index++;
    return index;
#endif
}

/* Claims a base of its own with all the labels' slots free, trying 64 bases at a time. Base 0 means "leaf". */
static inline uint32_t place(Layout *layout, const uint8_t *labels, size_t count) {
    if (layout->first_free + SEARCH_WINDOW < layout->end) layout->first_free = layout->end - SEARCH_WINDOW;
    /* Move to the first free slot, which is the earliest place for the lowest label. */
    for (uint64_t used; (used = bits_from(layout->used_slots, layout->first_free)) & 1;)
        layout->first_free += ~used ? lowest_zero(used) : 64;
    size_t base = layout->first_free - labels[0];
    for (;; base += 64) {
        /* Bit k is set if base + k is another node's base, or if any label would land on a used slot. */
        uint64_t taken = bits_from(layout->used_bases, base);
        for (size_t i = 0; i < count && ~taken; i++) taken |= bits_from(layout->used_slots, base + labels[i]);
        if (~taken) {
            base += lowest_zero(taken);
            break;
        }
    }
    layout->used_bases[base / 64] |= (uint64_t)1 << base % 64;
    for (size_t i = 0; i < count; i++) {
        size_t slot = base + labels[i];
        layout->used_slots[slot / 64] |= (uint64_t)1 << slot % 64;
        layout->slots[slot] = labels[i] + 1u;
        if (slot >= layout->end) layout->end = slot + 1;
    }
    return (uint32_t)base;
}

static int is_one_character(const uint8_t *source, size_t size) {
    return source[0] < 0x80 ? size == 1 : source[0] >= 0xC0 && size == (source[0] < 0xE0 ? 2u : source[0] < 0xF0 ? 3u : 4u);
}

/* On DUPLICATE, `duplicate` is the table offset of the source that two rules share. */
Status rewriter_build(Rewriter *rewriter, const uint8_t *table, size_t size, int reverse, size_t *duplicate) {
    Entry *entries;
    size_t count, pending = 0;
    Status status = table_entries(table, size, reverse, &entries, &count);
    if (status) return status;
    /* Slot 0 is the root. The other slots below 256 stay empty, for the steps from leaves. */
    Layout layout = {.first_free = 256, .end = 256};
    Buffer targets = {0};
    int single_characters = 1;
    Node *stack = malloc((count + 1) * sizeof(Node)); /* pending nodes never share an entry */
    /* The targets start with an empty string, so that the offset 0 can mean "no rule". */
    status = stack && buffer_append(&targets, "\0", 2) ? make_room(&layout, count_nodes(table, entries, count)) : NO_MEMORY;
    if (!status && count) stack[pending++] = (Node){0, 0, (uint32_t)count, 0};

    while (pending && !(status = make_room(&layout, 0))) {
        Node node = stack[--pending];
        const uint8_t *source = table + entries[node.first].source;
        /* Most nodes are on the unshared tail of one source. */
        for (; node.last - node.first == 1 && node.depth < string_size(source); node.depth++) {
            if ((status = make_room(&layout, 0))) break;
            uint32_t base = place(&layout, source + 2 + node.depth, 1);
            layout.slots[node.slot] |= (uint64_t)base << 9;
            node.slot = base + source[2 + node.depth];
        }
        if (status) break;
        /* A rule that ends at this node sorts first in its range. A second one is a duplicate. */
        if (string_size(source) == node.depth) {
            const uint8_t *target = table + entries[node.first++].target;
            single_characters &= is_one_character(source + 2, node.depth);
            if (node.depth > rewriter->longest_source) rewriter->longest_source = node.depth;
            layout.slots[node.slot] |= (uint64_t)targets.size << 36;
            if (!buffer_append(&targets, target, 2 + string_size(target))) status = NO_MEMORY;
            if (node.first < node.last && string_size(table + entries[node.first].source) == node.depth) {
                *duplicate = entries[node.first].source;
                status = DUPLICATE;
            }
            if (status) break;
            if (node.first == node.last) continue;
        }
        /* Split the rest of the range by the next byte: a child for each. */
        uint8_t labels[256];
        uint32_t starts[257];
        size_t children = 0;
        for (uint32_t i = node.first; i < node.last; i++) {
            uint8_t label = node.depth < 8 ? (uint8_t)(entries[i].prefix >> (56 - 8 * node.depth))
                                           : table[entries[i].source + 2 + node.depth];
            if (!children || label != labels[children - 1]) {
                labels[children] = label;
                starts[children++] = i;
            }
        }
        starts[children] = node.last;
        uint32_t base = place(&layout, labels, children);
        layout.slots[node.slot] |= (uint64_t)base << 9;
        /* Pushed in reverse, so that the first child is built next. */
        while (children--)
            stack[pending++] = (Node){base + labels[children], starts[children], starts[children + 1], node.depth + 1};
    }

    free(stack);
    free(entries);
    free(layout.used_slots);
    free(layout.used_bases);
    rewriter->slots = layout.slots;
    rewriter->targets = targets.data;
    if (status) return status;
    /* 32,768 slots are 256 KiB, about what a core's own cache holds. */
    rewriter->outgrows_cache = layout.end > 1 << 15;
    rewriter->root = SLOT_BASE(rewriter->slots[0]);
    return single_characters ? index_characters(rewriter) : OK;
}

void rewriter_free(Rewriter *rewriter) {
    free(rewriter->slots);
    free(rewriter->targets);
    free(rewriter->characters);
}
