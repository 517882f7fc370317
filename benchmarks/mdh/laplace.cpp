// The MDH for TMB, which integrates the path out by Laplace's approximation.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(r);
  DATA_MATRIX(v);
  PARAMETER_VECTOR(mu_r);
  PARAMETER_VECTOR(mu_v);
  PARAMETER_VECTOR(log_sigma_rr);
  PARAMETER_VECTOR(slope);      // sigma_rv / sigma_rr
  PARAMETER_VECTOR(log_noise);  // of s^2
  PARAMETER_MATRIX(b);
  PARAMETER_VECTOR(root);       // V's Cholesky factor by rows, with its diagonal in logs
  PARAMETER_MATRIX(lambda);

  int bars = r.rows(), size = r.cols(), next = 0;
  matrix<Type> lower(size, size);
  Type loss = Type(1.5 * log(2 * M_PI) * bars * size);
  for (int i = 0; i < size; i++) {
    for (int j = 0; j < i; j++) lower(i, j) = root(next++);
    loss += Type(bars) * (root(next) + (log_sigma_rr(i) + log_noise(i)) / 2);
    lower(i, i) = exp(root(next++));
  }
  vector<Type> sigma_rr = exp(log_sigma_rr), noise = exp(log_noise), white(size);
  for (int t = 0; t < bars; t++) {
    for (int i = 0; i < size; i++) {
      Type shock = lambda(t, i);
      for (int j = 0; t > 0 && j < size; j++) shock -= b(i, j) * lambda(t - 1, j);
      for (int j = 0; j < i; j++) shock -= lower(i, j) * white(j);
      white(i) = shock / lower(i, i);
      Type flow = exp(lambda(t, i));
      Type r_gap = r(t, i) - flow * mu_r(i);
      Type v_gap = v(t, i) - flow * mu_v(i) - slope(i) * r_gap;
      Type misfit = (r_gap * r_gap / sigma_rr(i) + v_gap * v_gap / noise(i)) / flow;
      loss += (white(i) * white(i) + misfit) / 2 + lambda(t, i);
    }
  }
  return loss;
}
