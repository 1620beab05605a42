// Independent fused multiply-adds in registers: the most arithmetic that one core can do.
using Vector = double __attribute__((vector_size(BYTES)));

extern "C" double spin(long rounds, double factor) {
  Vector sums[12];
  for (int i = 0; i < 12; ++i) sums[i] = Vector{} + double(i + 1);
  const Vector scale = Vector{} + factor, shift = Vector{} + (1 - factor) / 3;
  for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (int i = 0; i < 12; ++i) sums[i] = sums[i] * scale + shift;
  }
  double total = 0;
  for (int i = 0; i < 12; ++i) {
    for (unsigned lane = 0; lane < BYTES / sizeof(double); ++lane) total += sums[i][lane];
  }
  return total;
}
