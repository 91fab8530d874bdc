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

// The string instruction is slow to start, so short copies go by words.
memcpy:
    mov rax, rdi
    lea rcx, [rdx - 8]
    cmp rcx, 256
    ja 2f
    mov r8, [rsi + rcx]
    xor edx, edx
    jrcxz 3f
1:  mov r9, [rsi + rdx]
    mov [rdi + rdx], r9
    add rdx, 8
    cmp rdx, rcx
    jb 1b
3:  mov [rdi + rcx], r8
    ret
2:  mov rcx, rdx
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
