from fastidx.cli import main

main()
