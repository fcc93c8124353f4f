/* One column of a Parquet row group, straight into the narrow array that the cache holds.
 *
 * It knows only the usual pages: plain or by dictionary, and in Snappy or uncompressed. It gives up
 * on anything else, damage included, and Arrow then reads the column or says what is wrong. */

#include "encodings.h"

#if defined(_WIN32)
#define pread(...) -1
#else
#include <sys/uio.h>
#include <unistd.h>
#endif

enum { DONE, TOO_NARROW, GIVEN_UP };
enum { TEXT }; /* beside the kinds of stored.h, with 8 for long integers */
enum { DATA = 0, DICTIONARY = 2, DATA_2 = 3, PLAIN = 0, OLD_CODED = 2, RUNS = 3, CODED = 8 };
enum { MOST_BYTES = 1 << 26, USUAL_HEADER = 1 << 9 };

typedef struct {
    Int rows, kind, is_snappy, is_optional;
    Int file, start, size; /* of its bytes; with a `file` of -1, `start` is their address */
    uint8_t *missing; /* it is written only if some value is */
    Int most_checks, (*checks)[3]; /* a page's start, length and CRC, for the caller to verify */
    Int most_text;
    uint8_t *text; /* a dictionary of text, as its page has it */
    Int width;     /* in bytes, of each value in `out` */
    uint8_t *out;  /* it is followed by SLACK */
    /* The rest are results. */
    Int nulls, is_odd, checked, entries, text_bytes; /* odd values are not finite */
} Chunk;

INLINE Int size_of(const Chunk *c) { return c->kind < 0 ? -c->kind : c->kind; }

static void check_floats(Chunk *c, Int n, const void *values) {
    uint64_t doubles = 0; /* an exponent of all ones carries into the sign */
    uint32_t singles = 0;
    for (Int i = 0; c->kind == -8 && i < n; i++)
        doubles |= (((const uint64_t *)values)[i] & INT64_MAX) + (1ull << 52);
    for (Int i = 0; c->kind == -4 && i < n; i++)
        singles |= (((const uint32_t *)values)[i] & INT32_MAX) + (1u << 23);
    c->is_odd |= doubles >> 63 | singles >> 31;
}

#define NARROW(type, short_type, is_amiss)                                                        \
    if (size_of(c) == sizeof(type) && c->width == sizeof(short_type))                             \
        for (Int i = 0; i < n; i++) {                                                             \
            type x;                                                                               \
            memcpy(&x, at + i * sizeof x, sizeof x);                                              \
            ((short_type *)out)[i] = x, amiss |= is_amiss;                                        \
        }

static int copy_plain(Chunk *c, Bytes *b, Int n, void *restrict out) {
    const uint8_t *at = c->kind == TEXT ? NULL : next(b, n * size_of(c));
    uint64_t amiss = 0;
    if (!at) return GIVEN_UP;
    NARROW(uint64_t, uint8_t, (x + 128) >> 8);
    NARROW(uint64_t, uint16_t, (x + 32768) >> 16);
    NARROW(uint32_t, uint8_t, (x + 128) >> 8);
    NARROW(uint32_t, uint16_t, (x + 32768) >> 16);
    if (c->width == size_of(c)) memcpy(out, at, n * c->width), check_floats(c, n, out);
    return amiss ? TOO_NARROW : DONE;
}

#define FOR_WIDTH(c, STEP)                                                                        \
    switch (c->width) {                                                                           \
    case 1: STEP(uint8_t); break;                                                                 \
    case 2: STEP(uint16_t); break;                                                                \
    case 4: STEP(uint32_t); break;                                                                \
    default: STEP(uint64_t);                                                                      \
    }

static int copy_coded(Chunk *c, Bytes *b, Int n, const void *table, uint32_t *restrict codes,
                      void *restrict out) {
    const int width = fixed(b, 1);
    const Int most = read_runs(*b, width, n, codes);
    if (most < 0 || (n && most >= c->entries)) return GIVEN_UP;
#define AS_THEY_ARE(type) for (Int i = 0; i < n; i++) ((type *)out)[i] = codes[i]
#define LOOK_UP(type)                                                                             \
    _Pragma("GCC unroll 8") for (Int i = 0; i < n; i++)((type *)out)[i] = ((type *)table)[codes[i]]
    if (c->kind == TEXT)
        FOR_WIDTH(c, AS_THEY_ARE)
    else
        FOR_WIDTH(c, LOOK_UP)
    return DONE;
}

/* As one run of ones shows. */
INLINE int are_all_present(const Chunk *c, Bytes levels, Int n) {
    return !c->is_optional || (varint(&levels) == (uint64_t)n << 1 && fixed(&levels, 1) == 1);
}

/* A page's `body` is followed by SLACK. Its `levels` say which of its n rows have a value. */
static int read_values(Chunk *c, Int from, Int n, Int encoding, Bytes levels, Bytes body,
                       const void *table, uint32_t *codes) {
    uint8_t *out = c->out + from * c->width, *missing = c->missing + from;
    Int present = n;
    if (!are_all_present(c, levels, n)) {
        if (read_runs(levels, 1, n, codes) >> 1) return GIVEN_UP;
        if (!c->nulls) memset(c->missing, 0, c->rows);
        for (Int i = 0; i < n; i++) missing[i] = !codes[i], present -= !codes[i];
    }
    const int is_coded = encoding == CODED || encoding == OLD_CODED;
    const int outcome = encoding == PLAIN ? copy_plain(c, &body, present, out)
                        : is_coded        ? copy_coded(c, &body, present, table, codes, out)
                                          : GIVEN_UP;
    c->nulls += n - present;
#define SPREAD(type)                                                                              \
    for (Int i = n - 1, k = present; i >= k; i--)                                                 \
    ((type *)out)[i] = missing[i] ? 0 : ((type *)out)[--k]
    if (outcome == DONE) FOR_WIDTH(c, SPREAD)
    return outcome;
}

static int read_dictionary(Chunk *c, Int n, Bytes body, void *table) {
    c->entries = n;
    if (c->kind != TEXT) return copy_plain(c, &body, n, table);
    if (c->width < 4 && n > 1 << (8 * c->width - 1)) return TOO_NARROW;
    if ((c->text_bytes = body.end - body.at) > c->most_text) return GIVEN_UP;
    memcpy(c->text, body.at, c->text_bytes);
    return DONE;
}

typedef struct {
    void *at;
    Int size;
} Room;

INLINE void *at_least(Room *room, Int size) {
    if (size + SLACK > room->size) free(room->at), room->at = malloc(room->size = size + SLACK);
    return room->at;
}

/* Those of the chunk's bytes that it has. A file's are read into the `room`: a page at a time, so
 * that they are still in cache when they are decoded. */
static Bytes fetch(const Chunk *c, Int place, Int n, Room *room) {
    const Int size = smaller(n, c->size - place);
    const uint8_t *at = c->file < 0 ? (uint8_t *)c->start + place : at_least(room, size);
    const int is_read = at && (c->file < 0 || pread(c->file, room->at, size, c->start + place) == size);
    return (Bytes){at, is_read ? at + size : at};
}

/* Measured numbers seldom compress, and Snappy then only puts a tag before each block of them. Such
 * a page is read from the file straight `into` its place. Returns 0 if it proves not to be one. */
static int read_unshortened(const Chunk *c, Int place, Int stored, uint8_t *into, Int size) {
#if defined(__linux__)
    enum { BLOCK = 1 << 16, BLOCKS = 32 };
    uint8_t found[BLOCKS][8] = {{0}}, tags[BLOCKS][8] = {{0}};
    struct iovec parts[2 * BLOCKS];
    Int k = 0, total = size;
    if (c->file < 0 || size > BLOCKS * BLOCK) return 0;
    for (; k * BLOCK < size; k++) {
        const Int last = smaller(BLOCK, size - k * BLOCK) - 1, more = (last >= 60) + (last >= 256);
        uint8_t *tag = tags[k];
        for (Int rest = k ? 0 : size; rest; rest >>= 7) *tag++ = (rest & 127) | (rest > 127) << 7;
        *tag++ = (more ? 59 + more : last) << 2;
        for (Int i = 0; i < more; i++) *tag++ = last >> 8 * i;
        parts[2 * k] = (struct iovec){found[k], tag - tags[k]}, total += tag - tags[k];
        parts[2 * k + 1] = (struct iovec){into + k * BLOCK, last + 1};
    }
    return total == stored && preadv(c->file, parts, 2 * k, c->start + place) == stored &&
           !memcmp(found, tags, sizeof tags);
#else
    return 0;
#endif
}

/* Reads the page at that `place` in the chunk, whose first row is `*from`, and moves both on. */
static int read_page(Chunk *c, Int *place, Int *from, Room rooms[4]) {
    Int header[IDS][IDS] = {[0][4] = INT64_MIN, [8][7] = 1};
    for (Int most = USUAL_HEADER;; most *= 32) {
        Bytes b = fetch(c, *place, most, rooms + 3);
        const uint8_t *first = b.at;
        read_struct(&b, header, 0);
        if (!b.is_bad && (*place += b.at - first)) break;
        if (most >= c->size) return GIVEN_UP;
    }
    const Int type = header[0][1], size = header[0][2], stored = header[0][3];
    const Int *own = header[type == DATA ? 5 : type == DICTIONARY ? 7 : 8], n = own[1];
    const Int apart = type == DATA_2 ? own[5] : 0; /* levels, which are then not compressed */
    if (stored > c->size - *place || size > MOST_BYTES || apart < 0 || apart > smaller(size, stored) ||
        n < 0 || n > (type == DICTIONARY ? size : c->rows - *from))
        return GIVEN_UP;
    if (header[0][4] != INT64_MIN) {
        if (c->checked == c->most_checks) return GIVEN_UP;
        Int *check = c->checks[c->checked++];
        check[0] = *place, check[1] = stored, check[2] = (uint32_t)header[0][4];
        if (c->file >= 0) return GIVEN_UP; /* the caller must hold the bytes that it verifies */
    }

    /* Plain values that need no narrowing are unpacked where they belong. Their page begins with a
     * few bytes of levels, which borrow the place of the values before. */
    const Int encoding = own[type == DATA ? 2 : 4], lead = size - n * c->width;
    uint8_t *page = at_least(rooms, size), *const out = c->out + *from * c->width, saved[SLACK];
    const int is_direct = type != DICTIONARY && encoding == PLAIN && c->width == size_of(c) &&
                          lead >= 0 && lead <= smaller(SLACK, out - c->out);
    const int is_packed = c->is_snappy && (type != DATA_2 || own[7]);
    if (!page || (!is_packed && size != stored)) return GIVEN_UP;
    uint8_t *const into = is_direct ? out - lead : page;
    memcpy(saved, into, is_direct ? lead : 0);
    if (is_packed ? apart || !read_unshortened(c, *place, stored, into, size)
                  : c->file < 0 || pread(c->file, into, size, c->start + *place) != size) {
        Bytes packed = fetch(c, *place, stored, rooms + 3);
        const uint8_t *at = next(&packed, stored);
        if (!at) return GIVEN_UP;
        memcpy(into, at, is_packed ? apart : size);
        if (is_packed && unsnap((Bytes){at + apart, at + stored}, into + apart, size - apart))
            return GIVEN_UP;
    }
    *place += stored;
    if (is_direct) memcpy(page, into, smaller(size, lead + 4)), memcpy(into, saved, lead);
    Bytes body = {page, page + size};

    if (type == DICTIONARY) {
        if (*from || rooms[1].at || (own[2] != PLAIN && own[2] != OLD_CODED)) return GIVEN_UP;
        if (c->kind < 0 && size == n * c->width) { /* the page itself is the table */
            rooms[1] = rooms[0], rooms[0] = (Room){0}, c->entries = n;
            return check_floats(c, n, page), DONE;
        }
        return at_least(rooms + 1, n * c->width) ? read_dictionary(c, n, body, rooms[1].at) : GIVEN_UP;
    }
    if (type == DATA ? c->is_optional && own[3] != RUNS : type != DATA_2 || own[6]) return GIVEN_UP;
    const int has_length = type == DATA && c->is_optional;
    const Int length = has_length ? (Int)fixed(&body, 4) : apart;
    const uint8_t *first = next(&body, length);
    if (!first || !at_least(rooms + 2, 4 * n)) return GIVEN_UP;
    const Bytes levels = {first, first + length};
    *from += n;
    if (is_direct && 4 * has_length + length == lead && are_all_present(c, levels, n))
        return check_floats(c, n, out), DONE;
    if (is_direct) memcpy(page + lead, out, size - lead);
    return read_values(c, *from - n, n, encoding, levels, body, rooms[1].at, rooms[2].at);
}

int read_chunk(Chunk *c) {
    Room rooms[4] = {{0}}; /* for a page, the dictionary, a page's codes, and the file's bytes */
    int outcome = IS_LITTLE_ENDIAN ? DONE : GIVEN_UP;
    for (Int place = 0, from = 0; outcome == DONE && from < c->rows;)
        outcome = read_page(c, &place, &from, rooms);
    for (int k = 0; k < 4; k++) free(rooms[k].at);
    return outcome;
}

/* Closes up a page of n strings, each preceded by its length. Nonzero if they are not all there. */
int join_strings(uint8_t *page, Int size, Int n, int32_t *ends) {
    Bytes b = {page, page + size};
    ends[0] = 0;
    for (Int i = 0; i < n; i++) {
        const Int length = fixed(&b, 4);
        const uint8_t *at = next(&b, length);
        if (!at) return 1;
        memmove(page + ends[i], at, length);
        ends[i + 1] = ends[i] + length;
    }
    return 0;
}
