/* A spline's columns, and the histogram from which its knots come. */

#include "vectors.h"

enum { FEW_BREAKS = 32, PARTS = LINE / LANES };

typedef double Loose __attribute__((vector_size(LANES * sizeof(double)), aligned(8)));

/* LINE columns of one tile. `table` has `powers` lines for each piece. */
INLINE void evaluate(Int n, const int32_t *piece, const double *u, const Loose *table, Int powers,
                     double (*restrict lines)[LINE]) {
    for (Int i = 0; i < n; i++)
        for (Int part = 0; part < PARTS; part++) {
            const Loose *own = table + piece[i] * powers * PARTS + part;
            Loose sum = own[(powers - 1) * PARTS];
            for (Int k = powers - 2; k >= 0; k--) sum = sum * u[i] + own[k * PARTS];
            ((Loose *)lines[i])[part] = sum;
        }
}

/* `origins` is the first knot, then the `breaks`. `table` is model/bases.py's, as lines of columns x
 * pieces x powers x LINE. `out` has a row of n for each column. */
void spline(Int n, const double *x, Int breaks, const double *origins, const double *unit,
            Int width, Int powers, const double *table, double *restrict out) {
    const Int halves = breaks > FEW_BREAKS ? (Int)1 << (63 - __builtin_clzll(breaks)) : 0;
    for (Int from = 0; from < n; from += TILE) {
        const Int count = smaller(TILE, n - from);
        const double *own = x + from;
        int32_t piece[TILE] = {0};
        double u[TILE], lines[TILE][LINE];
        for (Int k = 1; !halves && k <= breaks; k++)
            for (Int i = 0; i < count; i++) piece[i] += own[i] >= origins[k];
        for (Int step = halves; step; step /= 2)
            for (Int i = 0; i < count; i++)
                if (piece[i] + step <= breaks && own[i] >= origins[piece[i] + step]) piece[i] += step;
        for (Int i = 0; i < count; i++) u[i] = (own[i] - origins[piece[i]]) / *unit;
        for (Int first = 0; first < width; first += LINE) {
            const Loose *part = (const Loose *)(table + first * (breaks + 1) * powers);
            if (powers == 4) /* a constant, so that the cubic's loop unrolls */
                evaluate(count, piece, u, part, 4, lines);
            else
                evaluate(count, piece, u, part, powers, lines);
            for (Int j = first; j < smaller(first + LINE, width); j++)
                for (Int i = 0; i < count; i++) out[j * n + from + i] = lines[i][j - first];
        }
    }
}

typedef struct {
    double low, high, count;
} Bin;

enum { SLOT_BITS = 16 };

INLINE uint64_t key_of(double x, Int shift) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits >> shift;
}

INLINE uint16_t slot_of(uint64_t key) { return key * 0x9E3779B97F4A7C15u >> (64 - SLOT_BITS); }

/* `slots` holds one more than each bin's place. Returns the new number of bins. */
INLINE Int put(Bin one, Int shift, uint16_t *slots, Bin *bins, Int used) {
    const uint64_t key = key_of(one.low, shift);
    uint16_t at = slot_of(key);
    for (; slots[at]; at++) {
        Bin *bin = bins + slots[at] - 1;
        if (key_of(bin->low, shift) != key) continue;
        bin->low = one.low < bin->low ? one.low : bin->low;
        bin->high = one.high > bin->high ? one.high : bin->high;
        bin->count += one.count;
        return used;
    }
    bins[used] = one, slots[at] = used + 1;
    return used + 1;
}

/* As model/summaries.py has them, in no order. `shift` starts at a lower bound. `bins` has room for
 * one more than `most`, and `slots` for 2^SLOT_BITS, all zero. Returns their number. */
Int histogram(Int n, const double *x, Int most, Int *shift, uint16_t *slots, Bin *bins) {
    Int used = 0, own = *shift;
    for (Int i = 0; i < n; i++) {
        used = put((Bin){x[i] + 0.0, x[i] + 0.0, 1}, own, slots, bins, used);
        while (used > most) {
            const Int before = used;
            memset(slots, 0, sizeof(uint16_t) << SLOT_BITS);
            own++, used = 0;
            for (Int k = 0; k < before; k++) used = put(bins[k], own, slots, bins, used);
        }
    }
    *shift = own;
    return used;
}

/* The place of each value among `count` bins that hold them all. `slots` is as for `histogram`. */
void bin_numbers(Int n, const double *x, Int shift, Int count, const double *lows, uint16_t *slots,
                 Int *out) {
    for (Int k = 0; k < count; k++) {
        uint16_t at = slot_of(key_of(lows[k], shift));
        while (slots[at]) at++;
        slots[at] = k + 1;
    }
    for (Int i = 0; i < n; i++) {
        const uint64_t key = key_of(x[i] + 0.0, shift);
        uint16_t at = slot_of(key);
        while (slots[at] && key_of(lows[slots[at] - 1], shift) != key) at++;
        out[i] = slots[at] - 1;
    }
}
