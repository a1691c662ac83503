// Go code cannot take the address of an imported symbol, so each gets a jump
// whose address it can take. The text is the same on amd64 and arm64.

#include "textflag.h"

TEXT activate<>(SB), NOSPLIT, $0-0
	JMP libc_launch_activate_socket(SB)

GLOBL ·activateTrampoline(SB), RODATA, $8
DATA ·activateTrampoline(SB)/8, $activate<>(SB)

TEXT release<>(SB), NOSPLIT, $0-0
	JMP libc_free(SB)

GLOBL ·freeTrampoline(SB), RODATA, $8
DATA ·freeTrampoline(SB)/8, $release<>(SB)
