/* What native.py asks before it trusts a library. */

#include "vectors.h"

/* Differs for a library built from another version of this folder. */
uint32_t source_checksum(void) { return SOURCE_CHECKSUM; }

int most_dense(void) { return MOST_DENSE; }

/* The widest vectors, in bits, for which hatch_build.py has a build that this processor runs. */
int widest_vectors(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
        return 512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 256;
#endif
    return 128;
}
