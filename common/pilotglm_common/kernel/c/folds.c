/* Deals rows out to their folds. Each column is read once, and written as one stream a fold. */

#include "stored.h"

/* Each row's place once the rows are in order of fold. `ends` comes as 128 zeros. */
void places_by_fold(Int n, const int8_t *folds, Int *restrict ends, Int *restrict places) {
    for (Int i = 0; i < n; i++) ends[folds[i] & 127]++;
    for (Int k = 0, start = 0; k < 128; k++) {
        const Int count = ends[k];
        ends[k] = start, start += count;
    }
    for (Int i = 0; i < n; i++) places[i] = ends[folds[i] & 127]++;
}

#define DEAL(T) \
    for (Int i = 0; i < n; i++) ((T *)out)[places[i]] = ((const T *)values)[i]

void deal(Int n, Int bytes, const void *values, const Int *places, void *restrict out) {
    if (bytes == 8) DEAL(int64_t);
    if (bytes == 4) DEAL(int32_t);
    if (bytes == 2) DEAL(int16_t);
    if (bytes == 1) DEAL(int8_t);
}
