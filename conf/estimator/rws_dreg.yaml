name: rws_dreg
