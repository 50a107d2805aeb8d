/* The model's arithmetic, with the tables of model.h. It follows nirb's Python stepper, in
   nirb_core/method/dynamics/system.py and nirb_core/model/stepping/clock.py. */

#define SIZE (1 + STATES + FILTERS * BANK_TERMS)
#define RECURRENCE_VARIABLES (STATES + 2 * LOADS + 1)
#define BANK_VARIABLES (STATES + LOADS)

/* The weights at fixed parameters. */
typedef struct {
    double recurrence[RECURRENCE_TERMS * STATES];
    double readout[FILTERS * BANK_TERMS * COORDINATES];
} Weights;

/* A state, and the part of the next step that has passed, with the loads' moments over it. */
typedef struct {
    double state[SIZE], phase, moments[LOADS][2];
} Position;

/* `terms` is (degree, count). A variable is 1, one of the n values, or one of them clipped. */
static void monomials(const int *terms, int degree, int count, const double *values,
                      const double *limits, int n, double *m) {
    double variables[1 + 2 * (RECURRENCE_VARIABLES + COLUMNS)];
    int j, k;
    variables[0] = 1;
    for (j = 0; j < n; j++) {
        double x = variables[1 + j] = values[j];
        if (limits) variables[1 + n + j] = x < limits[j] ? limits[j] : x > limits[n + j] ? limits[n + j] : x;
    }
    for (j = 0; j < count; j++) m[j] = variables[terms[j]];
    for (k = 1; k < degree; k++)
        for (j = 0; j < count; j++) m[j] *= variables[terms[k * count + j]];
}

/* y = x A, for A of shape (rows, columns). */
static void product(const double *x, const double *A, int rows, int columns, double *y) {
    int i, j;
    for (j = 0; j < columns; j++) y[j] = 0;
    for (i = 0; i < rows; i++, A += columns)
        for (j = 0; j < columns; j++) y[j] += x[i] * A[j];
}

static double length(const double *x, int n) {
    double sum = 0;
    while (n--) sum += x[n] * x[n];
    return sqrt(sum);
}

static void assemble(const double *parameters, Weights *w) {
    double x[COLUMNS + 1], m[RECURRENCE_POWERS + READOUT_POWERS];
    encode(parameters, x);
    monomials(recurrence_powers, RECURRENCE_POWERS_DEGREE, RECURRENCE_POWERS, x, NULL, COLUMNS, m);
    product(m, recurrence_weights, RECURRENCE_POWERS, RECURRENCE_TERMS * STATES, w->recurrence);
    monomials(readout_powers, READOUT_POWERS_DEGREE, READOUT_POWERS, x, NULL, COLUMNS, m);
    product(m, readout_weights, READOUT_POWERS, FILTERS * BANK_TERMS * COORDINATES, w->readout);
}

static void bank(const double *z, const double *loads, double *m) {
    double values[BANK_VARIABLES];
    memcpy(values, z, STATES * sizeof *z);
    memcpy(values + STATES, loads, LOADS * sizeof *z);
    monomials(bank_terms, BANK_TERMS_DEGREE, BANK_TERMS, values, bank_limits, BANK_VARIABLES, m);
}

static void start(const double *loads, double *state) {
    double m[BANK_TERMS];
    int f, j;
    state[0] = 1;
    for (j = 0; j < STATES; j++) state[1 + j] = 0;
    bank(state + 1, loads, m);
    for (f = 0; f < FILTERS; f++)
        for (j = 0; j < BANK_TERMS; j++) state[1 + STATES + f * BANK_TERMS + j] = initial[f] * m[j];
}

static void transition(const Weights *w, double *state, const double *means, const double *rises) {
    double values[RECURRENCE_VARIABLES], m[RECURRENCE_TERMS], own[STATES], forced[STATES];
    double before[LOADS], after[LOADS], m0[BANK_TERMS], m1[BANK_TERMS], size, most;
    double *z = state + 1, *x = z + STATES;
    int f, j;
    for (j = 0; j < LOADS; j++) {
        before[j] = means[j] - rises[j] / 2;
        after[j] = means[j] + rises[j] / 2;
        values[STATES + j] = means[j];
        values[STATES + LOADS + j] = rises[j];
    }
    if (state[0] != 0) start(before, state);
    memcpy(values, z, STATES * sizeof *z);
    values[STATES + 2 * LOADS] = state[0];
    state[0] = 0;
    monomials(recurrence_terms, RECURRENCE_TERMS_DEGREE, RECURRENCE_TERMS, values,
              recurrence_limits, RECURRENCE_VARIABLES, m);
    product(m, w->recurrence, LINEAR, STATES, own);
    product(m + LINEAR, w->recurrence + LINEAR * STATES, RECURRENCE_TERMS - LINEAR, STATES, forced);
    size = length(own, STATES);
    most = CONTRACTION * length(z, STATES);
    if (most < RADIUS) most = RADIUS;
    bank(z, before, m0);
    for (j = 0; j < STATES; j++) z[j] = own[j] * (size > most ? most / size : 1) + forced[j];
    bank(z, after, m1);
    for (f = 0; f < FILTERS; f++, x += BANK_TERMS) {
        const double *a = filters + 3 * f;
        for (j = 0; j < BANK_TERMS; j++) x[j] = a[0] * x[j] + a[1] * m0[j] + a[2] * m1[j];
    }
}

static void within(Position *here, double phase, const double *loads) {
    double width = phase - here->phase, middle = here->phase + width / 2;
    int j;
    for (j = 0; j < LOADS; j++) {
        here->moments[j][0] += loads[j] * width;
        here->moments[j][1] += loads[j] * width * middle;
    }
    here->phase = phase;
}

/* The transition of `state` if the loads so far filled the whole step. */
static void complete(const Weights *w, const Position *here, double *state) {
    double means[LOADS], rises[LOADS];
    int j;
    for (j = 0; j < LOADS; j++) {
        const double *moment = here->moments[j];
        means[j] = moment[0] / here->phase;
        rises[j] = 12 * (moment[1] / here->phase - moment[0] / 2) / here->phase;
    }
    transition(w, state, means, rises);
}

/* Returns 0 if there are too many steps and the state does not settle. */
static int advance(const Weights *w, Position *here, double steps, const double *loads) {
    double last[SIZE], held[LOADS] = {0}, count, change, size;
    long k;
    int j;
    if (here->phase != 0) {
        if (here->phase + steps < 1 - SLACK) {
            within(here, here->phase + steps, loads);
            return 1;
        }
        steps -= 1 - here->phase;
        within(here, 1, loads);
        complete(w, here, here->state);
        here->phase = 0;
        memset(here->moments, 0, sizeof here->moments);
    }
    count = floor(steps + SLACK);
    for (k = 0; k < count; k++) {
        if (k % 64 == 63) memcpy(last, here->state, sizeof last);
        transition(w, here->state, loads, held);
        if (k % 64 != 63) continue;
        for (change = size = 0, j = 0; j < SIZE; j++) {
            change = fmax(change, fabs(here->state[j] - last[j]));
            size = fmax(size, fabs(here->state[j]));
        }
        if (change <= STEADY * (1 + size)) break;
        if (k > MOST_STEPS) return 0;
    }
    if (count >= 0 && steps - count > SLACK) within(here, steps - count, loads);
    return 1;
}

/* The coordinates of the fields at the position's own time. */
static void coordinates(const Weights *w, const Position *here, double *c) {
    double state[SIZE];
    int j;
    memcpy(state, here->state, sizeof state);
    if (here->phase != 0) {
        complete(w, here, state);
        for (j = 0; j < SIZE; j++) state[j] = here->state[j] + here->phase * (state[j] - here->state[j]);
    }
    product(state + 1 + STATES, w->readout, FILTERS * BANK_TERMS, COORDINATES, c);
    for (j = 0; j < COORDINATES; j++) c[j] += origin[j];
}
