/* Round 1: the census, the rows that may enter the pilot, and the checksum. */

#include "draws.h"
#include "stored.h"

void gather(Int p, const Stored *columns, Int count, const Int *rows, double *restrict out) {
    for (Int j = 0; j < p; j++, out += count) {
        const Stored x = columns[j];
        for (Int i = 0; i < count; i++) out[i] = number_at(x, rows[i]);
    }
}

typedef struct {
    double mean, squares, low, high, others; /* the mean is of x - first */
} Moments;

enum { AHEAD = 256 }; /* values that are asked of memory before their use */
enum { CHAINS = 3, STEP = CHAINS * LANES }; /* sums side by side, so that none waits on another */

/* Pools m more values with the `seen` before, by Chan's update. They are summed about the mean so
 * far: what cancels then is no larger than the gap's term, which is added back. It is not inlined,
 * so that its rounding is the same whatever the caller does. */
static __attribute__((noinline)) void pool(Moments *all, Int seen, Int m, const double *x,
                                           double first) {
    double sums[STEP] = {0}, squares[STEP] = {0}, lows[STEP], highs[STEP], sum = 0, own = 0;
    const Int whole = m / STEP * STEP;
    const double centre = first + all->mean;
    for (int k = 0; k < STEP; k++) lows[k] = all->low, highs[k] = all->high;
#define TAKE(k, value)                                                                            \
    sums[k] += value - centre, squares[k] += (value - centre) * (value - centre),                 \
        lows[k] = lows[k] < value ? lows[k] : value, highs[k] = highs[k] > value ? highs[k] : value
    for (Int i = 0; i < whole; i += STEP) {
        for (int k = 0; k < STEP; k += LINE) __builtin_prefetch(x + i + k + AHEAD);
#pragma omp simd
        for (int k = 0; k < STEP; k++) TAKE(k, x[i + k]);
    }
    for (Int i = whole; i < m; i++) TAKE(0, x[i]);
    for (int k = 0; k < STEP; k++) {
        sum += sums[k], own += squares[k];
        all->low = lows[k] < all->low ? lows[k] : all->low;
        all->high = highs[k] > all->high ? highs[k] : all->high;
    }
    const double gap = centre - first - all->mean + sum / m, share = (double)m / (seen + m);
    Int others = all->others || all->low < 0 || all->high > 1;
    if (!others)
        for (Int i = 0; i < m; i++) others |= (x[i] != 0) & (x[i] != 1);
    own -= own < __builtin_inf() ? sum * (sum / m) : 0;
    all->squares += (own < 0 ? 0 : own) + gap * (gap * (seen * share));
    all->mean += gap * share, all->others = others;
}

/* A stretch at a time, so that memory is read once. */
void moments(Int n, Int p, const Stored *columns, Moments *out, Int count, const Int *rows,
             double *restrict picked) {
    double room[STRETCH];
    for (Int j = 0; j < p; j++, picked += count) {
        const double first = number_at(columns[j], 0);
        out[j] = (Moments){0, 0, first, first, 0};
        for (Int from = 0, k = 0; from < n; from += STRETCH) {
            const Int m = smaller(STRETCH, n - from);
            const double *x = numbers_from(columns[j], from, m, room);
            if (!from) pool(out + j, 0, m, x, first), out[j].squares = 0; /* for its mean */
            pool(out + j, from, m, x, first);
            for (; k + 8 <= count && rows[k + 7] < from + STRETCH; k += 8)
                for (int i = 0; i < 8; i++) picked[k + i] = x[rows[k + i] - from];
            for (; k < count && rows[k] < from + STRETCH; k++) picked[k] = x[rows[k] - from];
        }
        out[j].mean += first;
    }
}

void count_cells(Int n, Int p, const Stored *columns, const Int *sizes, Int size,
                 Int *restrict counts) {
    /* Few cells are counted in several copies, so that no row waits on the one before. */
    enum { COPIES = 4, FEW = 1024 };
    const int32_t copies = size <= FEW ? COPIES : 1;
    int32_t tally[FEW * COPIES] = {0}, room[STRETCH];
    for (Int from = 0; from < n; from += STRETCH) {
        const int32_t m = smaller(STRETCH, n - from);
        int32_t cells[STRETCH] = {0};
        for (Int j = 0; j < p; j++) {
            const int32_t *codes = codes_from(columns[j], from, m, room), width = sizes[j];
            for (int32_t i = 0; i < m; i++) cells[i] = cells[i] * width + codes[i];
        }
        for (int32_t i = 0; copies > 1 && i < m; i++) cells[i] = cells[i] * COPIES + i % COPIES;
        if (copies == 1)
            FOR_CELLS(m, cells, counts[cell]++);
        else
            FOR_CELLS(m, cells, tally[cell]++);
    }
    for (Int k = 0; copies > 1 && k < size * COPIES; k++) counts[k / COPIES] += tally[k];
}

enum { TOGETHER = 4 }; /* columns: memory is read in several streams at once */

INLINE void add_squares(int p, const Stored *columns, const double *centres, const double *scales,
                        Int from, Int n, double *restrict sums) {
    double room[TOGETHER][RUN];
    const double *x[TOGETHER];
    for (int j = 0; j < p; j++) x[j] = numbers_from(columns[j], from, n, room[j]);
    for (Int i = 0; i < n; i++)
        for (int j = 0; j < p; j++) {
            const double deviation = x[j][i] - centres[j];
            sums[i] += scales[j] * (deviation * deviation);
        }
}

typedef struct {
    Stored codes;        /* absent for one cell */
    const double *table; /* cells x outcomes */
} Floor;

typedef struct {
    Stored outcomes;
    Int width, count, high; /* the first `high` floors are looked up for every row */
    const Floor *floors;
    const double *ceilings; /* of the rest: the highest for the first outcome, and for any other */
} Floors;

/* Returns how many rows it wrote. */
Int passing(Int n, const Draws *draws, Int p, const Stored *columns, const double *centres,
            const double *scales, const double *base, const Floors *by, Int *restrict rows,
            double *restrict chances) {
    Int found = 0;
    for (Int from = 0; from < n; from += RUN) {
        const Int count = smaller(RUN, n - from);
        int32_t room[RUN];
        const int32_t *outcome = codes_from(by->outcomes, from, count, room);
        double chance[RUN], spare[RUN];
        for (Int i = 0; i < count; i++) chance[i] = *base;
        Int j = 0;
        for (; j + TOGETHER <= p; j += TOGETHER)
            add_squares(TOGETHER, columns + j, centres + j, scales + j, from, count, chance);
        for (; j < p; j++)
            add_squares(1, columns + j, centres + j, scales + j, from, count, chance);
        /* Most draws are above every floor, so few rows need theirs looked up. */
        const double of_first = by->ceilings[0], of_rest = by->ceilings[1];
        double most[RUN];
        for (Int i = 0; i < count; i++) most[i] = larger(chance[i], outcome[i] ? of_rest : of_first);
        for (const Floor *f = by->floors; f < by->floors + by->high; f++) {
            int32_t cells[RUN], width = by->width;
            const int32_t *codes = codes_from(f->codes, from, count, cells);
            for (Int i = 0; i < count; i++) most[i] = larger(most[i], f->table[codes[i] * width + outcome[i]]);
        }
        const double *u = draws_from(*draws, from, count, spare);
        uint64_t below[RUN / 64];
        mark_below(count, u, most, below);
        Int at[RUN + SPARE];
        const Int marked = find_marked(count, below, 0, at);
        for (const Floor *f = by->floors; f < by->floors + by->count; f++)
            for (Int k = 0; k < marked; k++) {
                const Int i = at[k], cell = f->codes.at ? code_at(f->codes, from + i) : 0;
                const double floor = f->table[cell * by->width + outcome[i]];
                chance[i] = floor > chance[i] ? floor : chance[i];
            }
        for (Int k = 0; k < marked; k++) {
            const Int i = at[k];
            rows[found] = from + i, chances[found] = chance[i], found += u[i] < chance[i];
        }
    }
    return found;
}

/* On vectors of rows. Minus zero counts as zero. */
INLINE Words mixed(Words hashes, Lanes values) {
    const Words sums = hashes + (Words)(values + 0.0);
    return times_word(sums ^ sums >> 32, 0x9E3779B97F4A7C15u);
}

void mix(Int n, const double *values, uint64_t *restrict hashes) {
    Words own = {0};
    Lanes x = {0};
#define MIX(bytes)                                                                                \
    memcpy(&own, hashes + i, bytes), memcpy(&x, values + i, bytes), own = mixed(own, x),          \
        memcpy(hashes + i, &own, bytes)
    Int i = 0;
    for (; i + LANES <= n; i += LANES) MIX(sizeof x);
    MIX((n - i) * sizeof(double));
}

uint64_t sum_of_hashes(Int n, Int p, const Stored *columns) {
    uint64_t total = 0;
    for (Int from = 0; from < n; from += RUN) {
        const Int count = smaller(RUN, n - from);
        uint64_t hashes[RUN] = {0};
        double room[RUN];
        for (Int j = 0; j < p; j++) mix(count, numbers_from(columns[j], from, count, room), hashes);
        /* The last stir ends in a product, which can wait for the sum. */
        for (Int i = 0; i < count; i++) total += hashes[i] ^ hashes[i] >> 32;
    }
    return total * 0x9E3779B97F4A7C15u;
}
