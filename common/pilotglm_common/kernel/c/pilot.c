/* Round 1: the census, the rows that may enter the pilot, and the checksum. */

#include "vectors.h"

void gather(Int p, const double *const *columns, Int count, const Int *rows, double *restrict out) {
    for (Int j = 0; j < p; j++, out += count)
        for (Int i = 0; i < count; i++) out[i] = columns[j][rows[i]];
}

typedef struct {
    double mean, squares, low, high, others; /* the mean is of x - first */
} Moments;

/* Pools m more values with the `seen` before, by Chan's update. It is not inlined, so that its
 * rounding is the same whatever the caller does. */
static __attribute__((noinline)) void pool(Moments *all, Int seen, Int m, const double *x,
                                           double first) {
    double sum = 0, own = 0, low = all->low, high = all->high;
#pragma omp simd reduction(+ : sum) reduction(min : low) reduction(max : high) simdlen(16)
    for (Int i = 0; i < m; i++) {
        sum += x[i] - first;
        low = x[i] < low ? x[i] : low;
        high = x[i] > high ? x[i] : high;
    }
    const double shift = sum / m, gap = shift - all->mean, share = (double)m / (seen + m);
#pragma omp simd reduction(+ : own) simdlen(16)
    for (Int i = 0; i < m; i++) own += (x[i] - first - shift) * (x[i] - first - shift);
    Int others = all->others != 0;
    if (!others)
        for (Int i = 0; i < m; i++) others |= (x[i] != 0) & (x[i] != 1);
    const double squares = all->squares + own + gap * (gap * (seen * share));
    *all = (Moments){all->mean + gap * share, squares, low, high, others};
}

/* A stretch at a time, so that memory is read once. */
void moments(Int n, Int p, const double *const *columns, Moments *out, Int count, const Int *rows,
             double *restrict picked) {
    for (Int j = 0; j < p; j++, picked += count) {
        const double *x = columns[j];
        out[j] = (Moments){0, 0, x[0], x[0], 0};
        for (Int from = 0, k = 0; from < n; from += STRETCH) {
            pool(out + j, from, smaller(STRETCH, n - from), x + from, x[0]);
            for (; k < count && rows[k] < from + STRETCH; k++) picked[k] = x[rows[k]];
        }
        out[j].mean += x[0];
    }
}

void count_pairs(Int n, const int32_t *first, const int32_t *second, Int width, Int size,
                 Int *restrict counts) {
    /* Few cells are counted in several copies, so that no row waits on the one before. */
    enum { COPIES = 4, FEW = 1024 };
    const int32_t copies = size <= FEW ? COPIES : 1;
    int32_t tally[FEW * COPIES] = {0}, cells[STRETCH];
    for (Int from = 0; from < n; from += STRETCH) {
        const int32_t m = smaller(STRETCH, n - from);
        const int32_t *a = first + from, *b = second + from;
        for (int32_t i = 0; i < m; i++)
            cells[i] = (a[i] * (int32_t)width + b[i]) * copies + (i & (copies - 1));
        if (copies == 1)
            for (Int i = 0; i < m; i++) counts[cells[i]]++;
        else
#pragma GCC unroll 4
            for (Int i = 0; i < m; i++) tally[cells[i]]++;
    }
    for (Int k = 0; copies > 1 && k < size * COPIES; k++) counts[k / COPIES] += tally[k];
}

enum { TOGETHER = 4 }; /* columns, so that memory is read in several streams at once */

INLINE void add_squares(int p, const double *const *columns, const double *centres,
                        const double *scales, Int from, Int n, double *restrict sums) {
    for (Int i = 0; i < n; i++)
        for (int j = 0; j < p; j++) {
            const double deviation = columns[j][from + i] - centres[j];
            sums[i] += scales[j] * (deviation * deviation);
        }
}

typedef struct {
    const int32_t *codes; /* NULL for one cell */
    const double *table;  /* cells x outcomes */
} Floor;

typedef struct {
    const int32_t *outcomes;
    Int width, count;
    const Floor *floors;
    const double *ceilings; /* the highest floor of the first outcome, and of any other */
} Floors;

/* Returns how many rows it wrote. */
Int passing(Int n, const double *draws, Int p, const double *const *columns, const double *centres,
            const double *scales, const double *base, const Floors *by, Int *restrict rows,
            double *restrict chances) {
    Int found = 0;
    for (Int from = 0; from < n; from += STRETCH) {
        const Int count = smaller(STRETCH, n - from), start = found;
        const int32_t *outcome = by->outcomes + from;
        double chance[STRETCH];
        uint8_t below[STRETCH] = {0};
        for (Int i = 0; i < count; i++) chance[i] = *base;
        Int j = 0;
        for (; j + TOGETHER <= p; j += TOGETHER)
            add_squares(TOGETHER, columns + j, centres + j, scales + j, from, count, chance);
        for (; j < p; j++)
            add_squares(1, columns + j, centres + j, scales + j, from, count, chance);
        /* Most draws are above every floor, so few rows need theirs looked up. */
        const double of_first = by->ceilings[0], of_rest = by->ceilings[1], *u = draws + from;
        for (Int i = 0; i < count; i++)
            below[i] = (u[i] < chance[i]) | (u[i] < (outcome[i] ? of_rest : of_first));
        const Int end = keep_marked(count, below, from, chance, found, rows, chances);
        for (Int k = start; k < end; k++) {
            const Int row = rows[k];
            double own = chances[k];
            for (const Floor *f = by->floors; f < by->floors + by->count; f++) {
                const Int cell = f->codes ? f->codes[row] : 0;
                const double floor = f->table[cell * by->width + by->outcomes[row]];
                own = floor > own ? floor : own;
            }
            rows[found] = row, chances[found] = own, found += draws[row] < own;
        }
    }
    return found;
}

void mix(Int n, const double *values, uint64_t *restrict hashes) {
    for (Int i = 0; i < n; i++) {
        uint64_t bits;
        memcpy(&bits, values + i, 8);
        const uint64_t sum = hashes[i] + (values[i] == 0 ? 0 : bits);
        hashes[i] = (sum ^ sum >> 32) * 0x9E3779B97F4A7C15u;
    }
}
