/* The step-stress GIED fit with derivatives worked by hand: what jpalt is measured against.
 *
 * With q = scale / age, one unit's cumulative hazard is shape * G, where G = -log(1 - exp(-q)), and its log hazard
 * is log(shape) + G - q + 2 log(q) - log(scale). Both depend on the coordinates u = log(scale) and
 * v = log(acceleration) through y = log(q) alone, with dy/du = 1, dy/dv = -w and dw/dv = w (1 - w), where w is the
 * share of the age gained under stress. The shape has a closed form, so Newton's method runs in (u, v).
 */
#include <math.h>
#include <stddef.h>

struct surface { double height, du, dv, duu, duv, dvv; };

struct test {
    const double *time, *failed, *units;
    int rows;
    double change, failures, late_failures;
};

static struct surface survey(const struct test *test, double u, double v) {
    const double scale = exp(u), factor = exp(v), change = test->change, n = test->failures;
    double a = 0, au = 0, av = 0, auu = 0, auv = 0, avv = 0; /* the sum of log hazards */
    double g = 0, gu = 0, gv = 0, guu = 0, guv = 0, gvv = 0; /* the sum of G */
#pragma omp simd reduction(+ : a, au, av, auu, auv, avv, g, gu, gv, guu, guv, gvv)
    for (int row = 0; row < test->rows; row++) {
        double gained = factor * fmax(test->time[row] - change, 0);
        double inverse_age = 1 / (fmin(test->time[row], change) + gained);
        double q = scale * inverse_age, w = gained * inverse_age, bend = w * (1 - w);
        double tail = exp(-q), G = -log(1 - tail);
        double Gy = -q * tail / (1 - tail), Gyy = Gy * (1 - q + Gy);
        double d = test->failed[row], k = test->units[row];
        double ly = d * (Gy - q + 2), lyy = d * (Gyy - q), ky = k * Gy, kyy = k * Gyy;
        a += d * (G - q + 2 * log(q));
        au += ly, av -= ly * w, auu += lyy, auv -= lyy * w, avv += lyy * w * w - ly * bend;
        g += k * G;
        gu += ky, gv -= ky * w, guu += kyy, guv -= kyy * w, gvv += kyy * w * w - ky * bend;
    }
    gu /= g, gv /= g;
    return (struct surface){
        .height = a + n * (log(n / g) - u - 1) + test->late_failures * v,
        .du = au - n * (1 + gu),
        .dv = av + test->late_failures - n * gv,
        .duu = auu - n * (guu / g - gu * gu),
        .duv = auv - n * (guv / g - gu * gv),
        .dvv = avv - n * (gvv / g - gv * gv),
    };
}

static double climb(const struct test *test) {
    double u = log(3 * test->time[0]), v = 0, trust = 1;
    struct surface here = survey(test, u, v);
    for (int step = 0; step < 100; step++) {
        double steepest = (here.duu + here.dvv) / 2 + hypot((here.duu - here.dvv) / 2, here.duv);
        double damping = steepest > -1e-8 ? 2 * steepest + 1e-3 : 0;
        double p = damping - here.duu, r = damping - here.dvv, determinant = p * r - here.duv * here.duv;
        double move_u = (r * here.du + here.duv * here.dv) / determinant;
        double move_v = (p * here.dv + here.duv * here.du) / determinant;
        if (move_u * here.du + move_v * here.dv < 1e-12) break;
        double share = trust / fmax(1, fmax(fabs(move_u), fabs(move_v)));
        struct surface there = survey(test, u + share * move_u, v + share * move_v);
        /* Past q = 35 at the last row, 1 - exp(-q) has no digits left. */
        double last = test->time[test->rows - 1], late = fmax(last - test->change, 0);
        int in_range = exp(u + share * move_u) < 35 * (last - late + exp(v + share * move_v) * late);
        if (in_range && there.height > here.height - 1e-12)
            here = there, u += share * move_u, v += share * move_v, trust = 1;
        else
            trust /= 2;
    }
    return here.height;
}

/* `times` is (samples, rows). Padding rows repeat the last time, with no units. */
void maximise(const double *times, const double *failed, const double *units, int samples, int rows, double change,
              double *log_likelihood) {
#pragma omp parallel for schedule(dynamic, 512)
    for (int sample = 0; sample < samples; sample++) {
        struct test test = {times + (size_t)sample * rows, failed, units, rows, change, 0, 0};
        for (int row = 0; row < rows; row++) {
            test.failures += failed[row];
            test.late_failures += failed[row] * (test.time[row] > change);
        }
        log_likelihood[sample] = climb(&test);
    }
}
