name: iwae_dreg
