source: fashion_mnist
folder: null # null downloads the files
binarisation: dynamic
train_rows: null
validation_rows: 400
test_rows: null
