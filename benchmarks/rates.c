/* The column and the kinetics of rates.py, as deSolve calls them. */

#include <math.h>
#include <string.h>

#define DEPTH 200.0
#define SLOPE(i, j) slopes[(j) * *rows + 4 + (i) - (j)]

static const double sinking[4] = {0, 0.5, 0, 5};

/* The diffusivity at each face, and the growth that the light in each cell allows. */
static void surroundings(double t, const double *y, int cells, double *K, double *growth) {
    double winter = cos(2 * M_PI * t / 365), shade = 0;
    double power = exp(-0.4 * (80 + 60 * winter)), ratio = exp(0.4 * DEPTH / cells);
    for (int face = 0; face <= cells; face++, power *= ratio) K[face] = 5 + 500 / (1 + power);
    for (int c = 0; c < cells; c++) {
        double own = (0.04 + 0.03 * (y[4 * c + 1] + y[4 * c + 3])) * (DEPTH / cells);
        growth[c] = -shade - own / 2;
        shade += own;
    }
    for (int c = 0; c < cells; c++) {
        double light = (60 - 45 * winter) * exp(growth[c]);
        growth[c] = 1.2 * light / (25 + light);
    }
}

void column_rate(int *size, double *t, double *restrict y, double *restrict rate, double *out, int *info) {
    int n = *size, cells = n / 4;
    double K[cells + 1], growth[cells], flux[n + 4], per = cells / DEPTH;
    surroundings(*t, y, cells, K, growth);
    for (int field = 0; field < 4; field++) flux[field] = flux[n + field] = 0;
    flux[n] = 2 * K[cells] * per * (y[n - 4] - 8);
    flux[n + 3] = sinking[3] * y[n - 1];
    for (int face = 1; face < cells; face++)
        for (int field = 0; field < 4; field++) {
            int i = 4 * face + field;
            flux[i] = K[face] * per * (y[i - 4] - y[i]) + sinking[field] * (y[i - 4] + y[i]) / 2;
        }
    for (int c = 0; c < cells; c++) {
        double N = y[4 * c], P = y[4 * c + 1], Z = y[4 * c + 2], D = y[4 * c + 3];
        double U = growth[c] * N / (0.3 + N) * P, G = 0.5 * (1 - exp(-1.21 * P * P)) * Z;
        rate[4 * c] = -U + 0.02 * Z + 0.05 * D;
        rate[4 * c + 1] = U - G - 0.05 * P;
        rate[4 * c + 2] = 0.7 * G - 0.02 * Z - 0.1 * Z * Z;
        rate[4 * c + 3] = 0.3 * G + 0.05 * P + 0.1 * Z * Z - 0.05 * D;
    }
    for (int i = 0; i < n; i++) rate[i] += per * (flux[i] - flux[i + 4]);
}

void column_jacobian(
    int *size, double *t, double *y, int *lower, int *upper, double *slopes, int *rows, double *out, int *info
) {
    int n = *size, cells = n / 4;
    double K[cells + 1], growth[cells], per = cells / DEPTH;
    surroundings(*t, y, cells, K, growth);
    for (int j = 0; j < n; j++) memset(&SLOPE(j - 4, j), 0, 9 * sizeof(double));
    for (int c = 0; c < cells; c++) {
        int i = 4 * c;
        double N = y[i], P = y[i + 1], Z = y[i + 2], spared = exp(-1.21 * P * P);
        double U_N = growth[c] * 0.3 / ((0.3 + N) * (0.3 + N)) * P, U_P = growth[c] * N / (0.3 + N);
        double G_P = 1.21 * P * spared * Z, G_Z = 0.5 * (1 - spared);
        double block[4][4] = {
            {-U_N, -U_P, 0.02, 0.05},
            {U_N, U_P - G_P - 0.05, -G_Z, 0},
            {0, 0.7 * G_P, 0.7 * G_Z - 0.02 - 0.2 * Z, 0},
            {0, 0.3 * G_P + 0.05, 0.3 * G_Z + 0.2 * Z, -0.05},
        };
        for (int row = 0; row < 4; row++)
            for (int column = 0; column < 4; column++) SLOPE(i + row, i + column) = block[row][column];
    }
    for (int i = 0; i < n - 4; i++) {
        double mixed = K[i / 4 + 1] * per * per, carried = sinking[i % 4] * per / 2;
        SLOPE(i, i) -= SLOPE(i + 4, i) = mixed + carried;
        SLOPE(i + 4, i + 4) -= SLOPE(i, i + 4) = mixed - carried;
    }
    SLOPE(n - 4, n - 4) -= 2 * K[cells] * per * per;
    SLOPE(n - 1, n - 1) -= sinking[3] * per;
}

void kinetics_rate(int *size, double *t, double *y, double *rate, double *out, int *info) {
    rate[0] = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]));
    rate[1] = (y[2] - (1 + y[0]) * y[1]) / 77.27;
    rate[2] = 0.161 * (y[0] - y[2]);
}

void kinetics_jacobian(
    int *size, double *t, double *y, int *lower, int *upper, double *slopes, int *rows, double *out, int *info
) {
    double columns[3][3] = {
        {77.27 * (1 - 2 * 8.375e-6 * y[0] - y[1]), -y[1] / 77.27, 0.161},
        {77.27 * (1 - y[0]), -(1 + y[0]) / 77.27, 0},
        {0, 1 / 77.27, -0.161},
    };
    memcpy(slopes, columns, sizeof columns);
}
