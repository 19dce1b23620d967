_target_: dais.DAIS
steps: 4
