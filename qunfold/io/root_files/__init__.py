"""qunfold's own ROOT files, format 1: laid out so that ROOT reads them and hadd adds them."""
