/* The rows that are drawn. */

#include "draws.h"

void uniforms(Int n, const Draws *draws, double *restrict out) { draws_from(*draws, 0, n, out); }

/* With a `step` of 0, all rows have one chance. Returns how many rows it wrote; `rows` has SPARE
 * more places than there are rows. */
Int below(Int n, const Draws *draws, const double *chances, Int step, Int *restrict rows) {
    Int found = 0;
    for (Int from = 0; from < n; from += RUN) {
        const Int count = smaller(RUN, n - from);
        double room[RUN];
        const double *u = draws_from(*draws, from, count, room);
        uint8_t marks[RUN] = {0};
        if (step)
            for (Int i = 0; i < count; i++) marks[i] = u[i] < chances[from + i];
        else
            for (Int i = 0; i < count; i++) marks[i] = u[i] < *chances;
        found += find_marked(count, marks, from, rows + found);
    }
    return found;
}
