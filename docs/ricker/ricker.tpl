// Log recruits per spawner fall in a straight line with spawners. The errors follow an AR(1) process.
DATA_SECTION
  init_int fyear                      // first brood year
  init_int lyear                      // last brood year
  init_matrix brood(fyear,lyear,1,2)  // spawners in column 1, recruits in column 2
  !! ad_comm::change_datafile_name("ricker.ctl");
  init_int phi_phase                  // negative for independent errors
  init_number max_log_alpha

PARAMETER_SECTION
  init_bounded_number log_alpha(0,max_log_alpha)
  init_number log_beta
  init_number log_sigma
  init_bounded_number phi(-0.99,0.99,phi_phase)
  init_number log_bias(-1)            // a known error in recruits; not estimated
  vector resid(fyear,lyear)
  sdreport_number S_msy
  sdreport_number S_max
  objective_function_value nll

INITIALIZATION_SECTION
  log_beta -11.5
  log_sigma -0.5

PROCEDURE_SECTION
  for (int t = fyear; t <= lyear; t++) {
    resid(t) = log(brood(t,2) / brood(t,1)) - (log_alpha - exp(log_beta) * brood(t,1) - log_bias);
    dvariable sd = exp(log_sigma);
    dvariable expected = 0;
    if (t == fyear) sd /= sqrt(1 - phi * phi);
    else expected = phi * resid(t-1);
    nll += log(sd) + 0.5 * square((resid(t) - expected) / sd);
  }
  S_max = 1 / exp(log_beta);
  S_msy = S_max * log_alpha * (0.5 - 0.07 * log_alpha);

REPORT_SECTION
  report << "resid\n" << resid << "\nS_msy\n" << S_msy << endl;
