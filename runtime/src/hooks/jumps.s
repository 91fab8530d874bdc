// The landings, and the functions that save them. jumps.rs explains the scheme.

.macro JUMP_FUNCTION name
    .globl \name
    .hidden \name
    .type \name, @function
    .balign 16
\name:
    .cfi_startproc
.endm

.macro PUSH_ONE register
    push \register
    .cfi_adjust_cfa_offset 8
.endm

.macro POP_ONE register
    pop \register
    .cfi_adjust_cfa_offset -8
.endm

// glibc saved the shadow stack pointer of the inner call. Without one, rdssp does nothing.
.macro SAVE_SHADOW_STACK offset, popped
    xor eax, eax
    rdsspq rax
    test rax, rax
    jz 8f
    add rax, \popped
    mov [rdi + \offset], rax
8:
.endm

.macro STORE_MANGLED offset
    xor rax, fs:[{pointer_guard}]
    rol rax, {mangling_rotation}
    mov [rdi + \offset], rax
.endm

.pushsection .text.polytope_jumps, "ax", @progbits

JUMP_FUNCTION polytope_sigsetjmp
    PUSH_ONE rdi
    PUSH_ONE rsi
    PUSH_ONE rsi
    mov rdx, rdi
    mov rdi, [rsp + 24]
    xor esi, esi
    call {landing_for}
    mov [rsp], rax
    mov rsi, [rsp + 8]
    mov rdi, [rsp + 16]
    call qword ptr [rip + {next} + {real_sigsetjmp}]
    POP_ONE rax
    POP_ONE rsi
    POP_ONE rdi
    STORE_MANGLED {jmpbuf_rip}
    lea rax, [rsp + 8]
    STORE_MANGLED {jmpbuf_rsp}
    SAVE_SHADOW_STACK {jmpbuf_shadow_stack}, 0
    // A saved mask is the one that the program believes in.
    test esi, esi
    jz 1f
    mov rax, fs:[{local} + {blocked}]
    or [rdi + {jmpbuf_mask}], rax
1:
    xor eax, eax
    ret
    .cfi_endproc

// Saves a context in rdi and, unless rsi is null, switches to that one.
JUMP_FUNCTION polytope_save_context
    PUSH_ONE rdi
    PUSH_ONE rsi
    PUSH_ONE rsi
    mov rdi, [rsp + 24]
    mov esi, 1
    call {landing_for}
    mov [rsp], rax
    mov rdi, [rsp + 16]
    call qword ptr [rip + {next} + {real_getcontext}]
    POP_ONE rcx
    POP_ONE rsi
    POP_ONE rdi
    test eax, eax
    jnz 1f
    mov [rdi + {context_rip}], rcx
    lea rax, [rsp + 8]
    mov [rdi + {context_rsp}], rax
    SAVE_SHADOW_STACK {context_shadow_stack}, 8
    jmp {finish_context}
1:  ret
    .cfi_endproc

// The context starts at the code below, with its function in r12. A `getcontext` came before.
JUMP_FUNCTION polytope_makecontext
    mov [rdi + {context_r12}], rsi
    .irp register, rdi, rsi, rdx, rcx, r8, r9, rax
    PUSH_ONE \register
    .endr
    mov rsi, [rdi + {context_stack_size}]
    mov rdi, [rdi + {context_stack}]
    call {abandon}
    .irp register, rax, r9, r8, rcx, rdx, rsi, rdi
    POP_ONE \register
    .endr
    lea rsi, [rip + 1f]
    jmp qword ptr [rip + {next} + {real_makecontext}]
1:  .irp register, rdi, rsi, rdx, rcx, r8, r9, rax
    PUSH_ONE \register
    .endr
    call {begin_coroutine}
    .irp register, rax, r9, r8, rcx, rdx, rsi, rdi
    POP_ONE \register
    .endr
    notrack jmp r12
    .cfi_endproc

// The child overwrites the stack, so both ways on are kept in registers.
JUMP_FUNCTION polytope_vfork
    mov rdi, [rsp]
    PUSH_ONE rdi
    call {before_vfork}
    POP_ONE rdi
    mov rsi, rax
    mov eax, {vfork}
    syscall
    test eax, eax
    js 2f
    lea rsp, [rsp + 8]
    .cfi_def_cfa_offset 0
    .cfi_register rip, rdi
    jz 1f
    mov rdi, rsi
    xor ecx, ecx
    rdsspq rcx
    jrcxz 1f
    mov ecx, 1
    incsspq rcx
1:  notrack jmp rdi
2:  .cfi_def_cfa_offset 8
    .cfi_offset rip, -8
    mov edi, eax
    jmp {vfork_failed}
    .cfi_endproc

// Each landing loads its number within the group into cl, and each group its own into ch.
JUMP_FUNCTION polytope_landings
    .cfi_undefined rip
    .set group, 0
    .rept {groups}
    .set member, 0
    .rept {per_group}
    .byte 0xb1, member, 0xeb, 4 * ({per_group} - 1 - member)
    .set member, member + 1
    .endr
    .byte 0xb5, group, 0xe9
    .long 1f - . - 4
    int3
    .set group, group + 1
    .endr

1:  // rdi = the landing, rsi = the stack pointer, rdx = the strand that it brings
    movzx edi, ch
    imul edi, edi, {per_group}
    movzx ecx, cl
    add edi, ecx
    shl edi, 4
    lea rcx, [rip + {landings}]
    add rdi, rcx
    mov rsi, rsp
    xor edx, edx
    cmp byte ptr [rdi + {is_context}], 0
    cmovne rdx, r8
    cmovne rsi, r9

    // A private stack may still be closed, and skipped links must stay readable.
    // So work on the shared stack, below its innermost link.
    mov cl, fs:[{local} + {has_unwound}]
    or cl, [rdi + {is_closed}]
    jnz 4f
    mov r8, fs:[{local} + {shared_link}]
    test rdx, rdx
    jz 2f
    mov r8d, edx
    add r8, [rip + {arena}]
    mov r8, [r8]
2:  test r8, r8
    jz 4f
    mov r9, rsp
    sub r9, [rip + {homes}]
    shr r9, {homes_shift}
    jz 3f
    cmp r8, rsp
    jae 4f
3:  mov rsp, r8
4:  and rsp, -16
    push rax
    push rsi
    call {land}
    mov rcx, rax
    cmp dword ptr [rip + {with_stacks}], 0
    je 5f
    call polytope_clear_scratch
5:  pop rsi
    pop rax
    mov rsp, rsi
    notrack jmp rcx
    .cfi_endproc

.popsection
