/* Rule tables: reading them from JSON and sorting them. */
#include <stdlib.h>

#include "rewriter.h"

int buffer_grow(Buffer *buffer, size_t extra) {
    if (extra > SIZE_MAX / 4 || buffer->size > SIZE_MAX / 4) return 0;
    size_t capacity = buffer->size + buffer->size / 2 + extra + SLACK + 256;
    uint8_t *data = realloc(buffer->data, capacity);
    if (!data) return 0;
    buffer->data = data;
    buffer->capacity = capacity;
    return 1;
}

static const uint8_t HEX_PLUS_ONE[256] = {
    ['0'] = 1, ['1'] = 2,  ['2'] = 3,  ['3'] = 4,  ['4'] = 5,  ['5'] = 6,  ['6'] = 7,  ['7'] = 8,
    ['8'] = 9, ['9'] = 10, ['a'] = 11, ['b'] = 12, ['c'] = 13, ['d'] = 14, ['e'] = 15, ['f'] = 16,
};

static const uint8_t *after(const uint8_t *at, const uint8_t *end, uint8_t expected) {
    if (!at) return NULL;
    while (at < end && (*at == ' ' || *at == '\n' || *at == '\r' || *at == '\t')) at++;
    return at < end && *at == expected ? at + 1 : NULL;
}

static const uint8_t *hex_string(const uint8_t *at, const uint8_t *end, uint8_t **out) {
    if (!(at = after(at, end, '"'))) return NULL;
    uint8_t *string = *out;
    for (size_t size = 1; size <= MAX_RULE_BYTES && end - at >= 3; size++, at += 3) {
        unsigned high = HEX_PLUS_ONE[at[0]], low = HEX_PLUS_ONE[at[1]];
        if (!high || !low) return NULL;
        string[size + 1] = (uint8_t)((high - 1) << 4 | (low - 1));
        if (at[2] == '"') {
            string[0] = (uint8_t)size;
            string[1] = (uint8_t)(size >> 8);
            *out += size + 2;
            return at + 3;
        }
        if (at[2] != ' ') return NULL;
    }
    return NULL;
}

/* Takes plain `"key": "value",` pairs and stops before anything else, which Python then reads or reports. */
Status table_scan(const uint8_t *json, size_t size, size_t *position, size_t most_rules, Buffer *table, size_t *count) {
    const uint8_t *end = json + size;
    for (*count = 0; *count < most_rules; ++*count) {
        if (!buffer_reserve(table, 2 * (MAX_RULE_BYTES + 2))) return NO_MEMORY;
        uint8_t *out = table->data + table->size;
        const uint8_t *at = hex_string(json + *position, end, &out);
        at = after(hex_string(after(at, end, ':'), end, &out), end, ',');
        if (!at) break;
        table->size = (size_t)(out - table->data);
        *position = (size_t)(at - json);
    }
    return OK;
}

static inline int precedes(const uint8_t *table, const Entry *a, const Entry *b) {
    if (a->prefix != b->prefix) return a->prefix < b->prefix;
    size_t size_a = string_size(table + a->source), size_b = string_size(table + b->source);
    int order = memcmp(table + a->source + 2, table + b->source + 2, size_a < size_b ? size_a : size_b);
    return order ? order < 0 : size_a < size_b;
}

/* A merge sort, because stored rules are mostly in order already, by key or by code. */
static void sort(const uint8_t *table, Entry *entries, size_t count, Entry *spare) {
    if (count < 2) return;
    size_t half = count / 2, left = 0, right = half, out = 0;
    sort(table, entries, half, spare);
    sort(table, entries + half, count - half, spare);
    if (!precedes(table, entries + half, entries + half - 1)) return;
    memcpy(spare, entries, half * sizeof(Entry));
    while (left < half && right < count) {
        int take_right = precedes(table, entries + right, spare + left);
        entries[out++] = *(take_right ? entries + right : spare + left);
        right += take_right;
        left += !take_right;
    }
    memcpy(entries + out, spare + left, (half - left) * sizeof(Entry));
}

/* The rules sorted by source, which is the key, or the value if `reverse`. The caller frees them. */
Status table_entries(const uint8_t *table, size_t size, int reverse, Entry **entries, size_t *count) {
    if (size >= (size_t)1 << 28) return TOO_LARGE;
    size_t strings = 0;
    for (size_t at = 0; at < size; strings++) {
        size_t length = size - at < 2 ? 0 : string_size(table + at);
        if (!length || length > MAX_RULE_BYTES || length > size - at - 2) return BAD_TABLE;
        at += 2 + length;
    }
    if (strings % 2) return BAD_TABLE;
    *count = strings / 2;
    Entry *sorted = malloc((*count + *count / 2 + 1) * sizeof(Entry));
    if (!sorted) return NO_MEMORY;
    for (uint32_t i = 0, key = 0; i < *count; i++) {
        uint32_t value = key + 2 + (uint32_t)string_size(table + key), source = reverse ? value : key;
        size_t length = string_size(table + source);
        uint64_t prefix = 0;
        for (size_t j = 0; j < 8; j++) prefix = prefix << 8 | (j < length ? table[source + 2 + j] : 0);
        sorted[i] = (Entry){prefix, source, reverse ? key : value};
        key = value + 2 + (uint32_t)string_size(table + value);
    }
    sort(table, sorted, *count, sorted + *count);
    *entries = sorted;
    return OK;
}
