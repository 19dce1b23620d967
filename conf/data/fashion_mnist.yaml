source: fashion_mnist
folder: null # null downloads the files
binarisation: dynamic
validation_rows: 400
test_rows: null
