/* The rows that are drawn. */

#include "draws.h"

void uniforms(Int n, const Draws *draws, double *restrict out) {
    double room[RUN];
    for (Int from = 0, count; (count = smaller(RUN, n - from)) > 0; from += RUN)
        memcpy(out + from, draws_from(*draws, from, count, room), count * sizeof(double));
}

/* With a `step` of 0, all rows have one chance. Returns how many rows it wrote; `rows` has SPARE
 * more places than there are rows. */
Int below(Int n, const Draws *draws, const double *chances, Int step, Int *restrict rows) {
    double room[RUN], same[RUN];
    uint64_t marks[RUN / 64];
    Int found = 0, at[RUN + SPARE], places[RUN];
    for (Int i = 0; !step && i < RUN; i++) same[i] = *chances;
    for (Int from = 0; from < n; from += RUN) {
        const Int count = smaller(RUN, n - from);
        const double *own = step ? chances + from : same;
        Int some = step && !draws->given ? 0 : RUN; /* rows that have any chance */
        if (!some) mark_nonzero(count, own, marks);
        for (Int k = 0; some < RUN && 64 * k < count; k++) some += __builtin_popcountll(marks[k]);
        if (8 * some > RUN) {
            mark_below(count, draws_from(*draws, from, count, room), own, marks);
            found += find_marked(count, marks, from, rows + found);
            continue;
        }
        find_marked(count, marks, from, at);
        for (Int k = 0; k < some; k++) places[k] = draws->places ? draws->places[at[k]] : at[k];
        draws_from((Draws){NULL, draws->key, draws->start, places}, 0, some, room);
        for (Int k = 0; k < some; k++) rows[found] = at[k], found += room[k] < chances[at[k]];
    }
    return found;
}
