/* FMI 2.0 for co-simulation. This file is the only one to compile: it includes the others.
   An instance holds all that changes, so any number of them can run side by side.
   A call that returns fmi2Error leaves its instance as it was. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The standard's types, so that no other header is needed. */
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } Status;
typedef unsigned int Reference;
typedef void (*Logger)(void *, const char *, Status, const char *, const char *, ...);
typedef struct {
    Logger logger;
    void *allocate, *release, *step_finished, *environment;
} Callbacks;
#define CO_SIMULATION 1

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#if defined FMI2_FUNCTION_PREFIX
#define FMI(type, name) type JOIN(FMI2_FUNCTION_PREFIX, name)
#elif defined _WIN32
#define FMI(type, name) __declspec(dllexport) type name
#else
#define FMI(type, name) __attribute__((visibility("default"))) type name
#endif

/* The variables are the parameters, then the loads, then the outputs. A variable's reference is
   its place. The value of a TEXT is the index of its choice. */
typedef enum { REAL, INTEGER, TEXT } Type;
typedef struct {
    const char *name;
    Type type;
    double start, low, high;
    int choices;
    const double *numbers;
    const char *const *texts;
} Variable;

#include "tensors.h"
#include "model.h"
#include "dynamics.h"

#define VARIABLES (PARAMETERS + LOADS + OUTPUTS)

typedef enum { INSTANTIATED, INITIALIZING, RUNNING, TERMINATED } Mode;

/* Plain data, so that a copy is a saved state. */
typedef struct {
    char guid[sizeof GUID];
    Mode mode;
    int warned[VARIABLES];
    double time, values[VARIABLES];
    Position position;
} State;

typedef struct {
    State now;
    Weights weights;
    Logger logger;
    void *environment;
    char name[256];
} Instance;

/* The importer reads a message as a format, so model.h doubles each % and # in a name. */
static Status report(Instance *self, Status status, const char *subject, const char *message) {
    char text[1024];
    snprintf(text, sizeof text, "%s %s", subject, message);
    if (self && self->logger)
        self->logger(self->environment, self->name, status,
                     status == fmi2Error ? "logStatusError" : "logStatusWarning", text);
    return status;
}

static Status warn_once(Instance *self, int k, const char *message) {
    if (self->now.warned[k]) return fmi2OK;
    self->now.warned[k] = 1;
    return report(self, fmi2Warning, variables[k].name, message);
}

static Status refuse(Instance *self, const char *function) {
    return report(self, fmi2Error, function, "cannot be called now, or with these arguments");
}

static double in_units(int load, double value) {
    return (value - load_centres[load]) / load_halves[load];
}

static void loads_of(const State *state, double *loads) {
    int j;
    for (j = 0; j < LOADS; j++) loads[j] = in_units(j, state->values[PARAMETERS + j]);
}

static Status observe(Instance *self) {
    double c[COORDINATES], *values = self->now.values;
    Status status = fmi2OK;
    int k;
    coordinates(&self->weights, &self->now.position, c);
    outputs(c, values, values + PARAMETERS + LOADS);
    for (k = PARAMETERS + LOADS; k < VARIABLES; k++)
        if (!isfinite(values[k]) && warn_once(self, k, "is not finite")) status = fmi2Warning;
    return status;
}

static Status initialize(Instance *self) {
    double loads[LOADS];
    assemble(self->now.values, &self->weights);
    loads_of(&self->now, loads);
    start(loads, self->now.position.state);
    return observe(self);
}

static void reset(Instance *self) {
    int k;
    memset(&self->now, 0, sizeof self->now);
    strcpy(self->now.guid, GUID);
    for (k = 0; k < VARIABLES; k++) self->now.values[k] = variables[k].start;
}

/* Why variable k cannot take this value, or NULL. */
static const char *fault(int k, double value) {
    const Variable *variable = variables + k;
    int j, known = !variable->numbers;
    if (!isfinite(value)) return "must be finite";
    if (k >= PARAMETERS)
        return fabs(in_units(k - PARAMETERS, value)) > FARTHEST ? "is far outside its trained range" : NULL;
    for (j = 0; variable->numbers && j < variable->choices; j++) known |= value == variable->numbers[j];
    if (!known || (variable->texts && value < 0)) return "is none of its choices";
    return value < variable->low || value > variable->high ? "is outside its trained range" : NULL;
}

static double number(Type type, Reference k, const void *values, size_t n) {
    const char *text;
    int j;
    if (type == REAL) return ((const double *)values)[n];
    if (type == INTEGER) return ((const int *)values)[n];
    text = ((const char *const *)values)[n];
    for (j = 0; text && j < variables[k].choices; j++)
        if (!strcmp(text, variables[k].texts[j])) return j;
    return -1;
}

static Status check(Instance *self, Type type, const Reference *r, size_t count, const void *values) {
    size_t n;
    if (!self || (count && (!r || !values))) return refuse(self, "A function to get or set values");
    for (n = 0; n < count; n++)
        if (r[n] >= VARIABLES || variables[r[n]].type != type)
            return report(self, fmi2Error, "No variable", "of this type has this value reference");
    return fmi2OK;
}

static Status set(Instance *self, Type type, const Reference *r, size_t count, const void *values) {
    size_t n;
    if (check(self, type, r, count, values)) return fmi2Error;
    for (n = 0; n < count; n++) {
        const char *cause =
            r[n] >= PARAMETERS + LOADS ? "is an output, and cannot be set"
            : r[n] < PARAMETERS && self->now.mode >= RUNNING ? "is fixed after initialization"
            : fault((int)r[n], number(type, r[n], values, n));
        if (cause) return report(self, fmi2Error, variables[r[n]].name, cause);
    }
    for (n = 0; n < count; n++) self->now.values[r[n]] = number(type, r[n], values, n);
    return fmi2OK;
}

static Status get(Instance *self, Type type, const Reference *r, size_t count, void *values) {
    Status status = check(self, type, r, count, values);
    size_t n;
    if (status) return status;
    if (type == REAL && self->now.mode < RUNNING) status = initialize(self);
    for (n = 0; n < count; n++) {
        double value = self->now.values[r[n]];
        if (type == REAL) ((double *)values)[n] = value;
        else if (type == INTEGER) ((int *)values)[n] = (int)value;
        else ((const char **)values)[n] = variables[r[n]].texts[(int)value];
    }
    return status;
}

FMI(const char *, fmi2GetTypesPlatform)(void) { return "default"; }
FMI(const char *, fmi2GetVersion)(void) { return "2.0"; }

FMI(void *, fmi2Instantiate)(const char *name, int type, const char *guid, const char *resources,
                             const Callbacks *callbacks, int visible, int logging) {
    Instance *self = (Instance *)calloc(1, sizeof *self);
    if (!self) return NULL;
    snprintf(self->name, sizeof self->name, "%s", name ? name : "");
    if (callbacks) {
        self->logger = callbacks->logger;
        self->environment = callbacks->environment;
    }
    if (type != CO_SIMULATION || !guid || strcmp(guid, GUID)) {
        report(self, fmi2Error, "fmi2Instantiate", "needs co-simulation, and this FMU's GUID");
        free(self);
        return NULL;
    }
    reset(self);
    return self;
}

FMI(void, fmi2FreeInstance)(Instance *self) { free(self); }

FMI(Status, fmi2SetDebugLogging)(Instance *self, int on, size_t count, const char *const *names) {
    return self ? fmi2OK : fmi2Error;
}

FMI(Status, fmi2SetupExperiment)(Instance *self, int has_tolerance, double tolerance, double time,
                                 int has_stop, double stop) {
    if (!self || self->now.mode != INSTANTIATED || !isfinite(time))
        return refuse(self, "fmi2SetupExperiment");
    self->now.time = time;
    return fmi2OK;
}

FMI(Status, fmi2EnterInitializationMode)(Instance *self) {
    if (!self || self->now.mode != INSTANTIATED) return refuse(self, "fmi2EnterInitializationMode");
    self->now.mode = INITIALIZING;
    return fmi2OK;
}

FMI(Status, fmi2ExitInitializationMode)(Instance *self) {
    if (!self || self->now.mode != INITIALIZING) return refuse(self, "fmi2ExitInitializationMode");
    self->now.mode = RUNNING;
    return initialize(self);
}

FMI(Status, fmi2Terminate)(Instance *self) {
    if (!self) return fmi2Error;
    if (self->now.mode == RUNNING) self->now.mode = TERMINATED;
    return fmi2OK;
}

FMI(Status, fmi2Reset)(Instance *self) {
    if (!self) return fmi2Error;
    reset(self);
    return fmi2OK;
}

FMI(Status, fmi2DoStep)(Instance *self, double time, double dt, int final) {
    double loads[LOADS];
    Position next;
    Status status;
    int j;
    if (!self || self->now.mode != RUNNING || !isfinite(time)) return refuse(self, "fmi2DoStep");
    if (!(dt > 0) || !isfinite(dt / STEP))
        return report(self, fmi2Error, "The step size", "must be positive and finite");
    next = self->now.position;
    loads_of(&self->now, loads);
    if (!advance(&self->weights, &next, dt / STEP, loads))
        return report(self, fmi2Error, "The step size", "is too long for a state that does not settle");
    self->now.position = next;
    self->now.time = time + dt;
    status = observe(self);
    for (j = 0; j < LOADS; j++)
        if (fabs(loads[j]) > LARGER && warn_once(self, PARAMETERS + j, "is outside its trained range"))
            status = fmi2Warning;
    return status;
}

FMI(Status, fmi2GetReal)(Instance *self, const Reference *r, size_t n, double *x) { return get(self, REAL, r, n, x); }
FMI(Status, fmi2GetInteger)(Instance *self, const Reference *r, size_t n, int *x) { return get(self, INTEGER, r, n, x); }
FMI(Status, fmi2GetString)(Instance *self, const Reference *r, size_t n, const char **x) { return get(self, TEXT, r, n, (void *)x); }
FMI(Status, fmi2SetReal)(Instance *self, const Reference *r, size_t n, const double *x) { return set(self, REAL, r, n, x); }
FMI(Status, fmi2SetInteger)(Instance *self, const Reference *r, size_t n, const int *x) { return set(self, INTEGER, r, n, x); }
FMI(Status, fmi2SetString)(Instance *self, const Reference *r, size_t n, const char *const *x) { return set(self, TEXT, r, n, x); }

FMI(Status, fmi2GetFMUstate)(Instance *self, State **saved) {
    if (!self || !saved || !(*saved || (*saved = (State *)malloc(sizeof **saved))))
        return refuse(self, "fmi2GetFMUstate");
    memcpy(*saved, &self->now, sizeof **saved);
    return fmi2OK;
}

FMI(Status, fmi2SetFMUstate)(Instance *self, const State *saved) {
    int other;
    if (!self || !saved) return refuse(self, "fmi2SetFMUstate");
    other = self->now.mode < RUNNING || memcmp(saved->values, self->now.values, PARAMETERS * sizeof(double));
    self->now = *saved;
    if (other) assemble(self->now.values, &self->weights);
    return fmi2OK;
}

FMI(Status, fmi2FreeFMUstate)(Instance *self, State **saved) {
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return fmi2OK;
}

FMI(Status, fmi2SerializedFMUstateSize)(Instance *self, const State *saved, size_t *size) {
    if (!size) return refuse(self, "fmi2SerializedFMUstateSize");
    *size = sizeof *saved;
    return fmi2OK;
}

FMI(Status, fmi2SerializeFMUstate)(Instance *self, const State *saved, char *bytes, size_t size) {
    if (!saved || !bytes || size < sizeof *saved) return refuse(self, "fmi2SerializeFMUstate");
    memcpy(bytes, saved, sizeof *saved);
    return fmi2OK;
}

FMI(Status, fmi2DeSerializeFMUstate)(Instance *self, const char *bytes, size_t size, State **saved) {
    State state;
    int k, valid = saved && bytes && size == sizeof state && !memcmp(bytes, GUID, sizeof GUID);
    if (valid) {
        memcpy(&state, bytes, size);
        valid = state.position.phase >= 0 && state.position.phase < 1;
        for (k = 0; k < PARAMETERS + LOADS; k++) valid &= !fault(k, state.values[k]);
        for (k = 0; k < SIZE; k++) valid &= isfinite(state.position.state[k]) != 0;
    }
    if (!valid) return report(self, fmi2Error, "These bytes", "are not a state of this FMU");
    if (!(*saved = (State *)malloc(size))) return refuse(self, "fmi2DeSerializeFMUstate");
    memcpy(*saved, bytes, size);
    return fmi2OK;
}

/* What this FMU does not have: Booleans, derivatives, and steps that run in the background. */
#define ABSENT(name, ...) FMI(Status, name)(Instance *self, __VA_ARGS__) { return refuse(self, #name); }
ABSENT(fmi2GetDirectionalDerivative, const Reference *a, size_t n, const Reference *b, size_t m, const double *x, double *y)
ABSENT(fmi2SetRealInputDerivatives, const Reference *r, size_t n, const int *orders, const double *x)
ABSENT(fmi2GetRealOutputDerivatives, const Reference *r, size_t n, const int *orders, double *x)
FMI(Status, fmi2CancelStep)(Instance *self) { return refuse(self, "fmi2CancelStep"); }
FMI(Status, fmi2GetBoolean)(Instance *self, const Reference *r, size_t n, int *x) { return n ? refuse(self, "fmi2GetBoolean") : fmi2OK; }
FMI(Status, fmi2SetBoolean)(Instance *self, const Reference *r, size_t n, const int *x) { return n ? refuse(self, "fmi2SetBoolean") : fmi2OK; }

#define LAST_SUCCESSFUL_TIME 2
#define HAS_TERMINATED 3
FMI(Status, fmi2GetStatus)(Instance *self, int kind, Status *x) { return fmi2Discard; }
FMI(Status, fmi2GetIntegerStatus)(Instance *self, int kind, int *x) { return fmi2Discard; }
FMI(Status, fmi2GetStringStatus)(Instance *self, int kind, const char **x) { return fmi2Discard; }

FMI(Status, fmi2GetRealStatus)(Instance *self, int kind, double *x) {
    if (!self || !x || kind != LAST_SUCCESSFUL_TIME) return fmi2Discard;
    *x = self->now.time;
    return fmi2OK;
}

FMI(Status, fmi2GetBooleanStatus)(Instance *self, int kind, int *x) {
    if (!x || kind != HAS_TERMINATED) return fmi2Discard;
    *x = 0;
    return fmi2OK;
}
