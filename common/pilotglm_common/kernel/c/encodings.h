/* The byte formats within a Parquet page. The bytes are a file's, so no length is trusted. */
#pragma once

#include "vectors.h"

enum { SLACK = 64 }; /* bytes that may be read or written past the end of a page's buffer */

typedef struct {
    const uint8_t *at, *end;
    int is_bad; /* something was asked of it that it does not hold */
} Bytes;

/* The next n bytes, or NULL. */
INLINE const uint8_t *next(Bytes *b, uint64_t n) {
    if (b->is_bad |= n > (uint64_t)(b->end - b->at)) return NULL;
    return (b->at += n) - n;
}

/* A little-endian number of at most eight bytes, or else 0. */
INLINE uint64_t fixed(Bytes *b, int n) {
    const uint8_t *at = next(b, n);
    uint64_t value = 0;
    for (int k = 0; at && k < n; k++) value |= (uint64_t)at[k] << 8 * k;
    return value;
}

INLINE uint64_t varint(Bytes *b) {
    uint64_t value = 0, byte = 128;
    for (int shift = 0; byte & 128 && shift < 64; shift += 7)
        value |= ((byte = fixed(b, 1)) & 127) << shift;
    return value;
}

/* A struct in Thrift's compact protocol. Its whole numbers and booleans go to `fields[0]` by their
 * ids, and those of a struct within it to the line of that struct's id. */
enum { IDS = 9 };

static void read_struct(Bytes *b, Int (*fields)[IDS], int depth) {
    for (uint64_t id = 0, head; (head = fixed(b, 1));) {
        const int type = head & 15;
        id = head >> 4 ? id + (head >> 4) : varint(b) >> 1;
        Int unused, *own = fields && id < IDS ? *fields + id : &unused;
        if (type == 1 || type == 2)
            *own = type == 1;
        else if (type >= 4 && type <= 6)
            head = varint(b), *own = (Int)(head >> 1) ^ -(Int)(head & 1);
        else if (type == 8)
            next(b, varint(b));
        else if (type == 12 && depth < 3)
            read_struct(b, !depth && id && id < IDS ? fields + id : NULL, depth + 1);
        else
            b->is_bad = 1;
    }
}

/* Snappy's raw format, which must give exactly `size` bytes. Returns nonzero if it does not. */
static int unsnap(Bytes b, uint8_t *const start, Int size) {
    uint8_t *out = start, *const end = start + size;
    if (varint(&b) != (uint64_t)size) return 1;
    while (b.at < b.end && !b.is_bad) {
        const int tag = *b.at++, kind = tag & 3;
        Int n = (tag >> 2) + 1;
        if (!kind) {
            if (n > 60) n = fixed(&b, n - 60) + 1;
            const uint8_t *literal = next(&b, n);
            if (!literal || n > end - out) return 1;
            n <= 16 && b.end - literal >= 16 ? memcpy(out, literal, 16) : memcpy(out, literal, n);
        } else {
            const Int back = kind == 1 ? (tag >> 5 << 8) + fixed(&b, 1)
                                       : kind == 2 ? fixed(&b, 2) : fixed(&b, 4);
            if (kind == 1) n = (tag >> 2 & 7) + 4;
            if (!back || back > out - start || n > end - out) return 1;
            /* A copy may overlap its source. Each step's first `back` bytes are right. */
            for (Int i = 0, step = smaller(back, 8); i < n; i += step) memmove(out + i, out + i - back, 8);
        }
        out += n;
    }
    return b.is_bad || out != end;
}

/* So many groups of eight numbers, each number of `width` bits. */
INLINE void unpack(const uint8_t *at, int width, Int groups, uint32_t *restrict out) {
    const uint32_t mask = (1u << width) - 1;
    for (Int g = 0; g < groups; g++, at += width, out += 8) {
#if defined(__AVX2__) /* each half of the vector is loaded from the byte where its numbers begin */
        const __m256i bit = _mm256_sub_epi32(
            _mm256_mullo_epi32(_mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), _mm256_set1_epi32(width)),
            _mm256_set_m128i(_mm_set1_epi32(width / 2 * 8), _mm_setzero_si128()));
        const __m256i bytes = _mm256_add_epi32(
            _mm256_mullo_epi32(_mm256_srli_epi32(bit, 3), _mm256_set1_epi32(0x01010101)),
            _mm256_set1_epi32(0x03020100));
        __m256i x = _mm256_loadu2_m128i((const __m128i *)(at + width / 2), (const __m128i *)at);
        x = _mm256_srlv_epi32(_mm256_shuffle_epi8(x, bytes), bit & _mm256_set1_epi32(7));
        _mm256_storeu_si256((__m256i *)out, x & _mm256_set1_epi32(mask));
#else
        for (int k = 0; k < 8; k++) {
            uint32_t word;
            memcpy(&word, at + k * width / 8, 4);
            out[k] = word >> k * width % 8 & mask;
        }
#endif
    }
}

/* Parquet's mixture of repeated and packed runs. Both `b` and `out` are followed by SLACK.
 * Returns the largest of the n numbers, or -1 if they are not all there. */
static Int read_runs(Bytes b, int width, Int n, uint32_t *restrict out) {
    if (width > 24) return -1;
    for (Int done = 0, count; done < n; done += count) {
        const uint64_t head = varint(&b);
        if (b.is_bad || head < 2 || head >> 32) return -1;
        count = smaller(head & 1 ? head >> 1 << 3 : head >> 1, n - done);
        if (head & 1) {
            const uint8_t *at = next(&b, (count * width + 7) / 8);
            if (at) unpack(at, width, (count + 7) / 8, out + done);
        } else {
            const uint32_t value = fixed(&b, (width + 7) / 8);
            for (Int i = 0; i < count; i += 16)
                for (int k = 0; k < 16; k++) out[done + i + k] = value;
        }
    }
    uint32_t most = 0;
    for (Int i = 0; i < n && !b.is_bad; i++) most = out[i] > most ? out[i] : most;
    return b.is_bad ? -1 : (Int)most;
}
