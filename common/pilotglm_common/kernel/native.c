/* The inner loops, called through ctypes and so without the GIL. portable.py states what each
 * computes, and layout.py where the results go. Callers guarantee contiguous arrays and codes
 * within their tables. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* One library for every x86-64 machine: the loader picks the widest vectors that it has. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define KERNEL
#endif
#define INLINE static inline __attribute__((always_inline))

#define TILE 512       /* rows at a time, so that the working set stays in the first cache */
#define NARROW 16      /* most dense columns that dense_gram takes; BLAS is faster beyond */

typedef int64_t Int;

#define LANES 8
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

typedef struct {
    const int32_t *codes, *table;
    const double *scale; /* NULL for ones */
    Int start, slots, packed;
} Coded;

typedef struct {
    Int rows, n_dense, n_coded;
    const double *const *dense; /* a NULL column is the intercept */
    const double *centres;
    const Coded *coded;
} Matrix;

/* Lets the loader refuse a library built from another version of this file. */
uint32_t source_checksum(void) { return SOURCE_CHECKSUM; }

INLINE Int smaller(Int a, Int b) { return a < b ? a : b; }

INLINE void centre(const Matrix *m, Int j, Int from, Int n, double *restrict out) {
    const double *x = m->dense[j], c = m->centres[j];
    if (x)
        for (Int i = 0; i < n; i++) out[i] = x[from + i] - c;
    else
        for (Int i = 0; i < n; i++) out[i] = 1;
}

KERNEL void times(const Matrix *m, const double *beta, double *restrict eta) {
    for (Int from = 0; from < m->rows; from += 4 * TILE) {
        const Int to = smaller(from + 4 * TILE, m->rows);
        for (Int i = from; i < to; i++) eta[i] = 0;
        for (Int j = 0; j < m->n_dense; j++) {
            const double *x = m->dense[j], c = m->centres[j], b = beta[j];
            if (x)
                for (Int i = from; i < to; i++) eta[i] += b * (x[i] - c);
            else
                for (Int i = from; i < to; i++) eta[i] += b;
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded t = m->coded[f];
            const double *b = beta + t.start;
            for (Int i = from; i < to; i++)
                eta[i] += t.scale ? b[t.table[t.codes[i]]] * t.scale[i] : b[t.table[t.codes[i]]];
        }
    }
}

KERNEL void add_projection(const Matrix *m, const double *r, double *restrict out) {
    for (Int j = 0; j < m->n_dense; j++) {
        const double *x = m->dense[j], c = m->centres[j];
        double sum = 0;
        if (x) {
#pragma omp simd reduction(+ : sum) simdlen(16)
            for (Int i = 0; i < m->rows; i++) sum += (x[i] - c) * r[i];
        } else {
#pragma omp simd reduction(+ : sum) simdlen(16)
            for (Int i = 0; i < m->rows; i++) sum += r[i];
        }
        out[j] += sum;
    }
    for (Int f = 0; f < m->n_coded; f++) {
        const Coded t = m->coded[f];
        double *sums = out + t.start;
        for (Int i = 0; i < m->rows; i++)
            sums[t.table[t.codes[i]]] += t.scale ? r[i] * t.scale[i] : r[i];
    }
}

KERNEL void fill_tile(const Matrix *m, Int from, Int n, const double *scale, double *restrict tile) {
    for (Int j = 0; j < m->n_dense; j++, tile += n) {
        centre(m, j, from, n, tile);
        if (scale)
            for (Int i = 0; i < n; i++) tile[i] *= scale[from + i];
    }
}

KERNEL void add_dense_gram(const Matrix *m, const double *w, double *restrict out) {
    enum { STEP = TILE / 4, VECTORS = STEP / LANES };
    const Int p = m->n_dense;
    union { double flat[STEP]; Lanes lanes[VECTORS]; } x[NARROW], weight;
    Lanes sums[NARROW * (NARROW + 1) / 2] = {{0}}, *sum;
    for (Int from = 0; from < m->rows; from += STEP) {
        const Int n = smaller(STEP, m->rows - from);
        if (n < STEP) memset(x, 0, sizeof x), memset(&weight, 0, sizeof weight);
        for (Int i = 0; i < n; i++) weight.flat[i] = w[from + i];
        sum = sums;
        for (Int j = 0; j < p; j++) {
            Lanes wx[VECTORS];
            centre(m, j, from, n, x[j].flat);
            for (Int i = 0; i < VECTORS; i++) wx[i] = weight.lanes[i] * x[j].lanes[i];
            for (Int k = 0; k <= j; k++) {
                Lanes even = {0}, odd = {0}; /* two chains, to hide the adder's latency */
                for (Int i = 0; i < VECTORS; i += 2)
                    even += wx[i] * x[k].lanes[i], odd += wx[i + 1] * x[k].lanes[i + 1];
                *sum++ += even + odd;
            }
        }
    }
    sum = sums;
    for (Int j = 0; j < p; j++)
        for (Int k = 0; k <= j; k++, sum++) {
            double total = 0;
            for (Int i = 0; i < LANES; i++) total += (*sum)[i];
            out[j * p + k] += total;
            if (k < j) out[k * p + j] += total;
        }
}

/* Each slot's products with the dense columns, and in lane p with itself, are summed in whole
 * aligned vectors and copied out at the end. Returns nonzero when out of memory. */
KERNEL int add_coded_gram(const Matrix *m, const double *w, double *out) {
    const Int p = m->n_dense, vectors = p / LANES + 1, width = vectors * LANES;
    const Int step = p > 32 ? 64 : TILE / 2;
    const Coded last = m->coded[m->n_coded - 1];
    const size_t bytes = sizeof(Lanes) * vectors * (step + last.start + last.slots);
    Lanes *x = aligned_alloc(sizeof(Lanes), bytes);
    int32_t *slots = malloc(sizeof(int32_t) * step * m->n_coded);
    if (!x || !slots) return free(x), free(slots), 1;
    memset(x, 0, bytes);
    Lanes *sums = x + vectors * step;
    double column[TILE], scaled[TILE], *flat = (double *)x;

    for (Int from = 0; from < m->rows; from += step) {
        const Int n = smaller(step, m->rows - from);
        for (Int j = 0; j < p; j++) {
            centre(m, j, from, n, column);
            for (Int i = 0; i < n; i++) flat[i * width + j] = column[i];
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded t = m->coded[f];
            int32_t *restrict slot = slots + f * step;
            for (Int i = 0; i < n; i++) slot[i] = t.table[t.codes[from + i]];
            const double *v = t.scale ? scaled : w + from;
            for (Int i = 0; t.scale && i < n; i++) scaled[i] = w[from + i] * t.scale[from + i];
            if (f == 0 || t.scale || m->coded[f - 1].scale)
                for (Int i = 0; i < n; i++) flat[i * width + p] = t.scale ? t.scale[from + i] : 1;
            Lanes *own = sums + t.start * vectors;
            if (vectors == 1)
                for (Int i = 0; i < n; i++) own[slot[i]] += v[i] * x[i];
            else
                for (Int i = 0; i < n; i++)
                    for (Int k = 0; k < vectors; k++)
                        own[slot[i] * vectors + k] += v[i] * x[i * vectors + k];
            for (Int g = 0; g < f; g++) {
                const int32_t *other = slots + g * step;
                const double *scale = m->coded[g].scale;
                double *cross = out + t.packed + m->coded[g].start;
                for (Int i = 0; i < n; i++)
                    cross[slot[i] * (t.start + 1) + other[i]] += scale ? v[i] * scale[from + i] : v[i];
            }
        }
    }
    for (Int f = 0; f < m->n_coded; f++) {
        const Coded t = m->coded[f];
        for (Int slot = 0; slot < t.slots; slot++) {
            const double *sum = (double *)(sums + (t.start + slot) * vectors);
            double *row = out + t.packed + slot * (t.start + 1);
            for (Int j = 0; j < p; j++) row[j] += sum[j];
            row[t.start] += sum[p];
        }
    }
    return free(x), free(slots), 0;
}

/* exp(-a) for a >= 0, to an ulp or two. The C library's exp would not vectorise. */
INLINE double exp_minus(double a) {
    const double x = a < 700 ? -a : -700, round = 0x1.8p52;
    const double shifted = x * 0x1.71547652b82fep0 + round, k = shifted - round;
    /* x = k log 2 + r, with log 2 in two parts so that r is exact. */
    const double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    /* Taylor's series, its even and odd terms apart so that the two chains overlap. */
    double even = 0, odd = 0, power, factorial = 6227020800; /* 13! */
#pragma GCC unroll 7
    for (int n = 13; n > 0; n -= 2) {
        odd = odd * (r * r) + 1 / factorial;
        even = even * (r * r) + 1 / (factorial /= n);
        factorial /= n > 1 ? n - 1 : 1;
    }
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return (even + r * odd) * power;
}

/* log(1 + e) for e in [0, 1], as 2 atanh(z) with z <= 1/3. */
INLINE double log_one_plus(double e) {
    const double z = e / (2 + e), square = z * z, fourth = square * square;
    double first = 0, second = 0;
#pragma GCC unroll 8
    for (int n = 29; n > 0; n -= 4)
        first = first * fourth + 1.0 / n, second = second * fourth + 1.0 / (n + 2);
    return 2 * z * (first + square * second);
}

/* Logistic rows. Returns in `totals` the negative log-likelihood kernel, the sum of the scores,
 * and the number of responses strictly between 0 and 1. */
KERNEL void logistic(Int n, const double *eta, const double *y, const double *w,
                     double *restrict score, double *restrict curvature, double *totals) {
    double loss = 0, residual = 0, mixed = 0, ones[TILE];
    for (Int i = 0; i < TILE; i++) ones[i] = 1;
    for (Int from = 0; from < n; from += TILE) {
        const double *weight = w ? w + from : ones;
        const Int count = smaller(TILE, n - from);
#pragma omp simd reduction(+ : loss, residual, mixed) simdlen(16)
        for (Int k = 0; k < count; k++) {
            const Int i = from + k;
            const double size = __builtin_fabs(eta[i]), sign = eta[i] > 0 ? 1 : -1;
            const double e = exp_minus(size), large = 1 / (1 + e), small = e * large;
            const double against = eta[i] > 0 ? 1 - y[i] : y[i], with = 1 - against;
            score[i] = weight[k] * sign * (with * small - against * large);
            curvature[i] = weight[k] * small * large;
            loss += weight[k] * (log_one_plus(e) + against * size);
            residual += score[i];
            mixed += with * against > 0 ? 1 : 0;
        }
    }
    totals[0] = loss, totals[1] = residual, totals[2] = mixed;
}

KERNEL void moments(Int n, Int p, const double *const *columns, double *out) {
    for (Int j = 0; j < p; j++, out += 5) {
        const double *x = columns[j], first = x[0];
        double sum = 0, squares = 0, low = first, high = first, others = 0;
#pragma omp simd reduction(+ : sum, others) reduction(min : low) reduction(max : high) simdlen(16)
        for (Int i = 0; i < n; i++) {
            sum += x[i] - first;
            low = x[i] < low ? x[i] : low;
            high = x[i] > high ? x[i] : high;
            others += (x[i] != 0) & (x[i] != 1) ? 1 : 0;
        }
        const double shift = sum / n;
#pragma omp simd reduction(+ : squares) simdlen(16)
        for (Int i = 0; i < n; i++) squares += (x[i] - first - shift) * (x[i] - first - shift);
        out[0] = first + shift, out[1] = squares, out[2] = low, out[3] = high, out[4] = others;
    }
}

KERNEL void add_distances(Int n, Int p, const double *const *columns, const double *centres,
                          const double *scales, double *restrict out) {
    for (Int j = 0; j < p; j++) {
        const double *x = columns[j], c = centres[j], s = scales[j];
        for (Int i = 0; i < n; i++) out[i] += s * ((x[i] - c) * (x[i] - c));
    }
}

void count_pairs(Int n, const int32_t *first, const int32_t *second, Int width, Int *counts) {
    for (Int i = 0; i < n; i++) counts[first[i] * width + second[i]]++;
}

void raise_to(Int n, const int32_t *first, const int32_t *second, Int width,
              const double *table, double *restrict out) {
    for (Int i = 0; i < n; i++) {
        const double floor = table[first[i] * width + second[i]];
        out[i] = floor > out[i] ? floor : out[i];
    }
}
