// The way into a handler and back, under lockdown. relay.rs explains the scheme.

// The registers' places in a signal frame, in the kernel's order.
.set place, {registers}
.irp register, R8, R9, R10, R11, R12, R13, R14, R15, RDI, RSI, RBP, RBX, RDX, RAX, RCX, RSP, RIP, FLAGS
.set SAVED_\register, place
.set place, place + 8
.endr

.macro LOAD_SAVED
    .irp register, R8, R9, R10, R11, R12, R13, R14, R15, RDI, RSI, RBP, RBX, RDX, RAX, RCX
    mov \register, [rsp + SAVED_\register]
    .endr
.endm

.pushsection .text.polytope_relay, "ax", @progbits
    .globl polytope_relay, polytope_signals_unblocked, polytope_signal_returned
    .hidden polytope_relay, polytope_signals_unblocked, polytope_signal_returned
    .type polytope_relay, @function
polytope_relay:
    .cfi_startproc
    xor ecx, ecx
    rdpkru
    or eax, [rip + {mask}]
    xor eax, [rip + {mask}]
    wrpkru

    // Only the kernel can have left a frame on this thread's porch.
    mov rbx, rsp
    sub rbx, [rip + {arena}]
    btc rbx, {first_shift}
    shr rbx, {stride_shift}
    cmp rbx, {porches}
    jae .Loutside
    lea rcx, [rip + {owners}]
    rdfsbase rdx
    cmp rdx, [rcx + 8 * rbx]
    jne .Loutside
    mov rdx, [rip + {restorer}]
    cmp rdx, [rsp]
    jne .Loutside
    cld
    mov rdi, rsp
    push rdi
    .cfi_adjust_cfa_offset 8
    call {take_in}
    pop rdi
    .cfi_adjust_cfa_offset -8

    // Wipes the porch, up to its end.
    mov rsp, rax
    mov rcx, rdi
    or rcx, (1 << {stride_shift}) - 1
    sub rdi, {workspace}
    sub rcx, rdi
    inc rcx
    xor eax, eax
    rep stosb
    test edx, edx
    jnz .Ldeliver

.Loutside:
    .irp register, ecx, esi, edi, r8d, r9d, r10d, r11d
    xor \register, \register
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    xorps xmm\n, xmm\n
    .endr
1:  rdpkru
    or eax, [rip + {barred}]
    wrpkru
    not eax
    test eax, [rip + {barred}]
    jnz 1b
.Ldeliver:
    mov rdi, rsp
    sub rsp, {interrupt_frame}
    .cfi_adjust_cfa_offset {interrupt_frame}
    call {deliver}
    test rax, rax
    jz .Lreturn
    mov rsp, rax
    jmp .Ldeliver

.Lreturn:
    mov rsi, [rsp + {state}]
    mov eax, [rsi + {state_components}]
    mov edx, [rsi + {state_components} + 4]
    and ah, ~2                  // all but PKRU
    xrstor64 [rsi]
    test ah, 2
    jnz polytope_refuse_entry
    mov eax, {set_mask}
    mov edi, {whole_mask}
    lea rsi, [rsp + {signal_mask}]
    xor edx, edx
    mov r10d, 8
    syscall
polytope_signals_unblocked:
    test byte ptr [rsp + SAVED_FLAGS + 1], 1
    jnz .Lsingle_step
    // The last two words go below the interrupted code's red zone.
    mov rax, [rsp + SAVED_RSP]
    sub rax, {red_zone} + 16
    mov [rsp], rax
    mov rcx, [rsp + SAVED_FLAGS]
    mov [rax], rcx
    mov rcx, [rsp + SAVED_RIP]
    mov [rax + 8], rcx
    LOAD_SAVED
    mov rsp, [rsp]
polytope_signal_returned:
    popfq
    ret {red_zone}

    // Only this can set the trap flag without a trap before the next instruction. It is slow, and
    // QEMU 7.2 cannot run it in a process under SMAP.
.Lsingle_step:
    .set place, 0
    .irp source, [rsp+SAVED_RIP], cs, [rsp+SAVED_FLAGS], [rsp+SAVED_RSP], ss
    mov rax, \source
    mov [rsp + place], rax
    .set place, place + 8
    .endr
    LOAD_SAVED
    iretq
    .cfi_endproc
    .size polytope_relay, . - polytope_relay
.popsection
