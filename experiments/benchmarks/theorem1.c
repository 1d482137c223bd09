/* Theorem 1 of Sericola (1998) in plain C: the baseline of the benchmarks.
 *
 * The chain is tridiagonal and its net rates increase with the state. Every
 * cell of every triangle is computed, from two stored rows.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

static double poisson(int k, double mean, const double *log_factorial) {
    return mean > 0 ? exp(k * log(mean) - mean - log_factorial[k]) : k == 0;
}

/* Entry k of b P for state s, where b points at that state's part of a row. */
#define TIMES_P(b, k, apart) (below * (b)[(k) - (apart)] + same * (b)[k] + above * (b)[(k) + (apart)])

/* Writes P(Q_t > x[i]) to sf[i]. from_below[s] is P[s-1, s], and from_above[s] is P[s+1, s]. */
void theorem1(int states, const double *from_below, const double *stay, const double *from_above,
              const double *net, const double *initial, double uniform_rate, double t, int steps,
              int levels, const double *x, double *sf) {
#ifdef __SSE__
    /* Flush subnormal numbers to zero, as XLA does. They would slow this code severalfold. */
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    int first = 0;
    while (first < states && net[first] <= 0) first++;
    const int triangles = states - first, width = states + 2, cells = steps + 1;
    const size_t size = (size_t)triangles * cells * width;
    double *old = calloc(size, sizeof *old), *row = calloc(size, sizeof *row);
    double *law = calloc(width, sizeof *law), *next = calloc(width, sizeof *next);
    double *ratio = malloc((size_t)triangles * states * sizeof *ratio);
    double *log_factorial = malloc(cells * sizeof *log_factorial);
    double *left = malloc((size_t)levels * cells * sizeof *left);
    double *right = malloc((size_t)levels * cells * sizeof *right);
    double *total = malloc(cells * sizeof *total);
    int *home = malloc(3 * levels * sizeof *home), *from = home + levels, *to = from + levels;
/* Each triangle has a state of zeros on either side, so the ends of the chain need no test. */
#define RUN(table, j, s) (table + ((size_t)(j) * width + (s) + 1) * cells)
#define LOW(j) ((j) ? net[first + (j) - 1] : 0.0)

    for (int j = 0; j < triangles; j++)
        for (int s = 0; s < states; s++) {
            double low = LOW(j), high = net[first + j], d = net[s];
            ratio[j * states + s] = s >= first + j ? (d - high) / (d - low) : (low - d) / (high - d);
        }
    for (int k = 0; k < cells; k++) log_factorial[k] = lgamma(k + 1.0);
    for (int i = 0; i < levels; i++) {
        int j = 0;
        while (j < triangles && x[i] >= net[first + j] * t) j++;
        home[i] = j;
        sf[i] = 0;
        if (j == triangles) continue;
        double y = (x[i] / t - LOW(j)) / (net[first + j] - LOW(j));
        for (int k = 0; k < cells; k++) {
            left[i * cells + k] = poisson(k, uniform_rate * t * y, log_factorial);
            right[i * cells + k] = poisson(k, uniform_rate * t * (1 - y), log_factorial);
        }
        from[i] = 0, to[i] = steps;
        while (left[i * cells + from[i]] < 1e-22 && from[i] < to[i]) from[i]++;
        while (left[i * cells + to[i]] < 1e-22 && from[i] < to[i]) to[i]--;
    }
    memcpy(law + 1, initial, states * sizeof *law);

    for (int n = 0; n <= steps; n++) {
        for (int s = 0; s < states; s++) {
            const double below = from_below[s], same = stay[s], above = from_above[s];
            double value = law[s + 1];
            for (int j = 0; j <= s - first; j++) {
                const double r = ratio[j * states + s], *restrict b = RUN(old, j, s);
                double *restrict out = RUN(row, j, s);
                out[0] = value;
#pragma GCC unroll 8
                for (int k = 0; k < n; k++)
                    out[k + 1] = value = fma(r, value, (1 - r) * TIMES_P(b, k, cells));
            }
            value = 0;
            for (int j = triangles - 1; j >= 0 && j > s - first; j--) {
                const double r = ratio[j * states + s], *restrict b = RUN(old, j, s);
                double *restrict out = RUN(row, j, s);
                out[n] = value;
#pragma GCC unroll 8
                for (int k = n - 1; k >= 0; k--)
                    out[k] = value = fma(r, value, (1 - r) * TIMES_P(b, k, cells));
            }
            next[s + 1] = TIMES_P(law + 1, s, 1);
        }
        /* Rows far below the Poisson mean add nothing. */
        const int counts = poisson(n, uniform_rate * t, log_factorial) > 1e-22;
        for (int i = 0, summed = -1; counts && i < levels; i++) {
            if (home[i] == triangles) continue;
            if (home[i] != summed) {
                summed = home[i];
                memset(total, 0, (n + 1) * sizeof *total);
                for (int s = 0; s < states; s++)
                    for (int k = 0; k <= n; k++) total[k] += RUN(row, summed, s)[k];
            }
            double sum = 0;
            for (int k = from[i]; k <= n && k <= to[i]; k++)
                sum += left[i * cells + k] * right[i * cells + n - k] * total[k];
            sf[i] += sum;
        }
        memcpy(law, next, width * sizeof *law);
        double *spare = old;
        old = row;
        row = spare;
    }
    free(old), free(row), free(law), free(next), free(ratio);
    free(log_factorial), free(left), free(right), free(total), free(home);
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
}
