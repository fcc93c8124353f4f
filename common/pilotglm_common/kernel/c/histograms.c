/* Histograms over the doubles' leading bits, as model/summaries.py has them, with sums by bin. */

#include "vectors.h"

enum { SLOT_BITS = 16, LOW = 0, HIGH, COUNT, SUMS, MOST_TERMS = 5 };

INLINE uint64_t key_of(double x, Int shift) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits >> shift;
}

/* `slots` holds one more than each bin's place. Returns the new number of bins. */
INLINE Int put(const double *one, Int width, Int shift, uint16_t *slots, double *bins, Int used) {
    const uint64_t key = key_of(one[LOW], shift);
    uint16_t at = key * 0x9E3779B97F4A7C15u >> (64 - SLOT_BITS);
    for (; slots[at]; at++) {
        double *bin = bins + (slots[at] - 1) * width;
        if (key_of(bin[LOW], shift) != key) continue;
        bin[LOW] = one[LOW] < bin[LOW] ? one[LOW] : bin[LOW];
        bin[HIGH] = one[HIGH] > bin[HIGH] ? one[HIGH] : bin[HIGH];
        for (Int k = COUNT; k < width; k++) bin[k] += one[k];
        return used;
    }
    for (Int k = 0; k < width; k++) bins[used * width + k] = one[k];
    slots[at] = used + 1;
    return used + 1;
}

INLINE Int fill(Int n, const double *x, Int width, const double *const *terms, Int most, Int *shift,
                uint16_t *slots, double *bins) {
    Int used = 0, own = *shift;
    for (Int i = 0; i < n; i++) {
        double one[SUMS + MOST_TERMS] = {x[i] + 0.0, x[i] + 0.0, 1};
        for (Int k = SUMS; k < width; k++) one[k] = terms[k - SUMS][i];
        used = put(one, width, own, slots, bins, used);
        while (used > most) {
            const Int before = used;
            memset(slots, 0, sizeof(uint16_t) << SLOT_BITS);
            own++, used = 0;
            for (Int k = 0; k < before; k++) used = put(bins + k * width, width, own, slots, bins, used);
        }
    }
    *shift = own;
    return used;
}

/* A bin is its ends, its count and a sum for each of `count` terms. They come in no order. `shift`
 * starts at a lower bound. `bins` has room for one more than `most`, and `slots` for 2^SLOT_BITS,
 * all zero. Returns their number, or -1 for too many terms. */
Int histogram(Int n, const double *x, Int count, const double *const *terms, Int most, Int *shift,
              uint16_t *slots, double *bins) {
#define WITH(constant)                                                                            \
    if (count == constant) return fill(n, x, SUMS + constant, terms, most, shift, slots, bins)
    WITH(0);
    WITH(1);
    WITH(2);
    WITH(3);
    WITH(4);
    WITH(MOST_TERMS);
    return -1;
}

/* 2k + 1 for a value at the k-th of the ascending edges, and 2k for one in the gap below it. Several
 * searches go in step and with no branch, so that none waits for its own loads. */
void places_among(Int n, const double *x, Int count, const double *edges, Int *restrict out) {
    enum { AT_ONCE = 16 };
    for (Int from = 0; from < n; from += AT_ONCE) {
        const Int some = smaller(AT_ONCE, n - from);
        Int low[AT_ONCE] = {0};
        for (Int left = count; left > 1; left -= left / 2)
            for (Int i = 0; i < some; i++)
                low[i] += -(Int)(edges[low[i] + left / 2] <= x[from + i]) & left / 2;
        for (Int i = 0; i < some; i++)
            out[from + i] = 2 * low[i] + (x[from + i] >= edges[low[i]]) + (x[from + i] > edges[low[i]]);
    }
}
