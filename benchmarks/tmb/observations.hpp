// The observations in long form, so that TMB tapes only the cells that exist. `y` and `w` can be changed
// between refits without taping again. `kind` is the component, and `column` the project within it.
DATA_VECTOR(y);
DATA_VECTOR(w);
DATA_UPDATE(y);
DATA_UPDATE(w);
DATA_IVECTOR(kind);
DATA_IVECTOR(year);
DATA_IVECTOR(column);
