"""What a sweep can measure, with a file for each subject. `registry` lists the measures."""
