_target_: halfway.halfway
