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

typedef struct {
    const int32_t *codes, *table;
    const double *scale; /* NULL for ones */
    Int start, packed;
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

INLINE double dot(const double *a, const double *b, Int n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
    for (Int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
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
            if (t.scale)
                for (Int i = from; i < to; i++) eta[i] += b[t.table[t.codes[i]]] * t.scale[i];
            else
                for (Int i = from; i < to; i++) eta[i] += b[t.table[t.codes[i]]];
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
    const Int p = m->n_dense;
    double x[NARROW][TILE] __attribute__((aligned(64))), wx[TILE] __attribute__((aligned(64)));
    double sums[NARROW][NARROW] = {{0}};
    for (Int from = 0; from < m->rows; from += TILE) {
        const Int n = smaller(TILE, m->rows - from);
        for (Int j = 0; j < p; j++) {
            centre(m, j, from, n, x[j]);
            for (Int i = 0; i < n; i++) wx[i] = w[from + i] * x[j][i];
            for (Int k = 0; k <= j; k++) sums[j][k] += dot(wx, x[k], n);
        }
    }
    for (Int j = 0; j < p; j++)
        for (Int k = 0; k < p; k++) out[j * p + k] += j < k ? sums[k][j] : sums[j][k];
}

/* One coded term's products with the dense columns, which `x` holds a row after a row. */
INLINE void scatter_rows(double *const *target, const double *v, const double *x, Int n, Int p) {
    for (Int i = 0; i < n; i++, x += p) {
        double *restrict row = target[i];
        for (Int j = 0; j < p; j++) row[j] += v[i] * x[j];
    }
}

/* Returns nonzero when out of memory. */
KERNEL int add_coded_gram(const Matrix *m, const double *w, double *out) {
    const Int p = m->n_dense, step = p > 32 ? 64 : TILE / 2;
    double *x = malloc(sizeof(double) * step * (p + 1)), column[TILE], v[TILE], *target[TILE];
    int32_t *slots = malloc(sizeof(int32_t) * step * m->n_coded);
    const int failed = !x || !slots;
    for (Int from = 0; !failed && from < m->rows; from += step) {
        const Int n = smaller(step, m->rows - from);
        for (Int j = 0; j < p; j++) {
            centre(m, j, from, n, column);
            for (Int i = 0; i < n; i++) x[i * p + j] = column[i];
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded t = m->coded[f];
            for (Int i = 0; i < n; i++) {
                const int32_t slot = t.table[t.codes[from + i]];
                slots[f * step + i] = t.start + slot;
                target[i] = out + t.packed + slot * (t.start + 1);
                v[i] = t.scale ? w[from + i] * t.scale[from + i] : w[from + i];
                target[i][t.start] += t.scale ? v[i] * t.scale[from + i] : v[i];
            }
            switch (p) { /* a constant width lets the compiler unroll the commonest cases */
#define WIDTH(k) case k: scatter_rows(target, v, x, n, k); break;
                WIDTH(1) WIDTH(2) WIDTH(3) WIDTH(4) WIDTH(5) WIDTH(6) WIDTH(7) WIDTH(8)
                default: scatter_rows(target, v, x, n, p);
            }
            for (Int g = 0; g < f; g++) {
                const int32_t *slot = slots + g * step;
                const double *scale = m->coded[g].scale;
                for (Int i = 0; i < n; i++)
                    target[i][slot[i]] += scale ? v[i] * scale[from + i] : v[i];
            }
        }
    }
    free(x);
    free(slots);
    return failed;
}

/* exp(-a) for a >= 0, to an ulp or two. The C library's exp would not vectorise. */
INLINE double exp_minus(double a) {
    const double x = a < 700 ? -a : -700, round = 0x1.8p52;
    const double shifted = x * 0x1.71547652b82fep0 + round, k = shifted - round;
    /* x = k log 2 + r, with log 2 in two parts so that r is exact. */
    const double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    double series = 1.0 / 6227020800, power, factorial = 6227020800;
#pragma GCC unroll 13
    for (int n = 13; n > 0; n--) series = series * r + 1 / (factorial /= n);
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return series * power;
}

/* log(1 + e) for e in [0, 1], as 2 atanh(z) with z <= 1/3. */
INLINE double log_one_plus(double e) {
    const double z = e / (2 + e);
    double series = 0;
#pragma GCC unroll 17
    for (int n = 33; n > 0; n -= 2) series = series * (z * z) + 1.0 / n;
    return 2 * z * series;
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

KERNEL void raise_to(Int n, const int32_t *first, const int32_t *second, Int width,
                     const double *table, double *restrict out) {
    for (Int i = 0; i < n; i++) {
        const double floor = table[first[i] * width + second[i]];
        out[i] = floor > out[i] ? floor : out[i];
    }
}
