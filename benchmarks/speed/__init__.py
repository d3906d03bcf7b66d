"""Speed and memory, measured beside other Python stream processors. See docs/performance.md."""
