DATA_SECTION
  init_int twin_phase
  init_int free_phase
  init_int curve_phase
  init_vector y(1,6)
INITIALIZATION_SECTION
  offset 0.5
  scale 1
PARAMETER_SECTION
  init_number level
  init_bounded_number slope(0,1)
  init_number log_sd(2)
  init_number bias
  init_number offset(-1)
  init_bounded_number twin(-5,9,twin_phase)
  init_number scale(free_phase)
  init_number log_extra(curve_phase)
  sdreport_vector fitted(1,6)
  sdreport_number next
  objective_function_value f
PROCEDURE_SECTION
  for (int i = 1; i <= 6; i++) fitted(i) = level * scale + twin + slope * (i + offset);
  f = 6 * log_sd + 0.5 * norm2(y - fitted) / exp(2 * log_sd);
  f += 2 * square(bias);
  f += exp(log_extra);
  next = exp(fitted(6) / 10 + bias);
REPORT_SECTION
  report << y - fitted << endl;
