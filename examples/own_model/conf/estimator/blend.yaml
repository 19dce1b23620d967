_target_: blend.blend
share: 0.5
