/* One block of code and constants at `abi::INSIDE`, which the engine copies into the program. */
ENTRY(prep_gdb_leave)
SECTIONS {
    . = 0x70000000;
    .text : { KEEP(*(.text.entries)) *(.text*) *(.rodata*) *(.data.rel.ro*) *(.got*) }
    /DISCARD/ : { *(.eh_frame*) *(.note*) *(.comment) *(.gcc_except_table*) }
}
