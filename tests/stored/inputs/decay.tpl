// Counts decay with age, about yearly deviations.
GLOBALS_SECTION
  #define HALF 0.5

DATA_SECTION
  init_int n
  init_int ages
  init_matrix counts(1,n,1,ages)
  init_number sd
  vector age(1,ages)
  matrix logs(1,n,1,ages)

PARAMETER_SECTION
  init_number level
  init_bounded_number z(0.01,2,2)
  init_bounded_dev_vector dev(1,n,-3,3,2)
  matrix fitted(1,n,1,ages)
  sdreport_number survival
  sdreport_vector first(1,n)
  objective_function_value f

INITIALIZATION_SECTION
  level 5
  z 0.3

PRELIMINARY_CALCS_SECTION
  age.fill_seqadd(0,1);
  logs = log(counts);

PROCEDURE_SECTION
  predict();
  dvariable penalty = 0;
  survival = posfun(mfexp(-z), 0.01, penalty);
  f = HALF * norm2(logs - fitted) / square(sd) + penalty;
  if (active(dev)) f += HALF * norm2(dev);

FUNCTION predict
  for (int i = 1; i <= n; i++) {
    fitted(i) = level + dev(i) - z * age;
    first(i) = exp(fitted(i,1));
  }

REPORT_SECTION
  report << "survival" << endl << survival << endl;
