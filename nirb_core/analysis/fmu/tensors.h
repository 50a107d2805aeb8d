/* What the outputs are made of. A tensor is nine numbers, row by row. */

static inline double dot(const double *a, const double *b, int n) {
    double sum = 0;
    while (n--) sum += a[n] * b[n];
    return sum;
}

/* Unlike fmax, these keep a NaN. */
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }

static inline double mises(const double *u) {
    double a = u[0] - u[4], b = u[4] - u[8], c = u[8] - u[0];
    double d = u[1] + u[3], e = u[5] + u[7], f = u[2] + u[6];
    return sqrt((a * a + b * b + c * c) / 2 + 0.75 * (d * d + e * e + f * f));
}

/* The eigenvalues of the symmetric part, the largest first, by Jacobi's rotations. */
static inline void principal(const double *u, double *values) {
    double a[3][3], low, high;
    int i, j, n;
    for (i = 0; i < 3; i++)
        for (j = 0; j < 3; j++) a[i][j] = (u[3 * i + j] + u[3 * j + i]) / 2;
    for (n = 0; n < 18; n++) {
        int p = n % 3, q = (n + 1) % 3, r = (n + 2) % 3;
        double theta, t, c, rp = a[r][p], rq = a[r][q];
        if (a[p][q] == 0) continue;
        theta = (a[q][q] - a[p][p]) / (2 * a[p][q]);
        t = (theta < 0 ? -1 : 1) / (fabs(theta) + sqrt(theta * theta + 1));
        c = 1 / sqrt(t * t + 1);
        a[p][p] -= t * a[p][q];
        a[q][q] += t * a[p][q];
        a[p][q] = a[q][p] = 0;
        a[r][p] = a[p][r] = c * (rp - t * rq);
        a[r][q] = a[q][r] = c * (rq + t * rp);
    }
    low = smaller(a[0][0], a[1][1]);
    high = larger(a[0][0], a[1][1]);
    values[0] = larger(high, a[2][2]);
    values[1] = larger(low, smaller(high, a[2][2]));
    values[2] = smaller(low, a[2][2]);
}
