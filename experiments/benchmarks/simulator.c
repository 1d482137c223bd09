/* An exact simulator of a fluid queue under a repeating schedule, as one long path.

   Between two events the content moves in a straight line, so the time above each level is known
   exactly. One exponential variate is spent across segments, so only a jump draws any. */

#include <math.h>
#include <stdint.h>

static uint64_t seed;

static double uniform(void) { /* Marsaglia's xorshift, with Vigna's multiplier */
    seed ^= seed >> 12, seed ^= seed << 25, seed ^= seed >> 27;
    return (((seed * 0x2545F4914F6CDD1DULL) >> 11) + 0.5) * 0x1p-53;
}

/* `cumulative` has each row's transition rates, added up. `carried` is the state and the content.
   `above` gains the time above each level, `ends` the cycles that end above it, and `flows` the
   fluid lost and the capacity idle. */
void simulate(long segments, long states, const double *durations, const double *cumulative,
              const double *net, double buffer, long count, const double *restrict levels,
              long cycles, long key, double *carried, double *restrict above,
              double *restrict ends, double *flows) {
    seed = 0x9E3779B97F4A7C15ULL * (key + 1);
    long state = (long)carried[0];
    double content = carried[1], hazard = -log(uniform());
    for (long cycle = 0; cycle < cycles; cycle++) {
        for (long k = 0; k < segments; k++)
            for (double left = durations[k]; left > 0;) {
                const double *row = cumulative + (k * states + state) * states;
                double exit = row[states - 1], rate = net[k * states + state];
                int jumps = hazard < exit * left;
                double time = jumps ? hazard / exit : left, free = content + rate * time;
                double slowness = rate != 0 ? 1 / rate : -1e300;
                for (long i = 0; i < count; i++) {
                    double before = (levels[i] - content) * slowness;
                    before = before < 0 ? 0 : before > time ? time : before;
                    above[i] += rate > 0 ? time - before : before;
                }
                content = free < 0 ? 0 : free > buffer ? buffer : free;
                flows[free < 0] += fabs(free - content);
                left -= time, hazard -= exit * time;
                if (jumps) {
                    double drawn = uniform() * exit;
                    for (state = 0; row[state] <= drawn && state < states - 1;) state++;
                    hazard = -log(uniform());
                }
            }
        for (long i = 0; i < count; i++) ends[i] += content > levels[i];
    }
    carried[0] = state, carried[1] = content;
}
