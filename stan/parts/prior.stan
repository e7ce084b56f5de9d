// The initial prior's log density is prior_height - dot_self(prior_whitener * (theta - prior_mean)) / 2.
// multi_normal_cholesky_lpdf() would check and invert prior_root again for every gradient.
matrix[P, P] prior_whitener = mdivide_left_tri_low(prior_root, identity_matrix(P));
real prior_height = -sum(log(diagonal(prior_root))) - 0.5 * P * log(2 * pi());
