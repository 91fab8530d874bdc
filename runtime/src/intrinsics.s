// The functions that the compiler calls by itself. libc's versions clear the upper halves of the
// vector registers, which may hold a gated function's arguments.

.globl memcpy, memmove, memset, bcmp
.hidden memcpy, memmove, memset, bcmp
.cfi_startproc

memmove:
    mov rax, rdi
    sub rax, rsi
    cmp rax, rdx
    jae memcpy
    test rax, rax
    jz 2f
1:  mov al, [rsi + rdx - 1]
    mov [rdi + rdx - 1], al
    dec rdx
    jnz 1b
2:  mov rax, rdi
    ret

memcpy:
    mov rax, rdi
    mov rcx, rdx
    rep movsb
    ret

memset:
    mov eax, esi
    mov rcx, rdx
    mov rdx, rdi
    rep stosb
    mov rax, rdx
    ret

bcmp:
    xor eax, eax
1:  sub rdx, 1
    jb 2f
    mov al, [rdi + rdx]
    xor al, [rsi + rdx]
    jz 1b
2:  ret

.cfi_endproc
